"""Tell from the event loop's own timers when requests are queueing up.

A timer fires late if the loop had a backlog to work through, or had to wait for a core.
"""

import asyncio
import time

_STEP_SECONDS = 0.004
_LATE_SECONDS = 0.001
_MOST_STEPS = 4


async def falls_behind() -> bool:
    """Wait for one step, and say whether it ended late."""
    due = time.perf_counter() + _STEP_SECONDS
    await asyncio.sleep(_STEP_SECONDS)
    return time.perf_counter() - due > _LATE_SECONDS


async def catch_up() -> None:
    """Wait until a step ends on time, but only so long: other work must not starve."""
    for _ in range(_MOST_STEPS):
        if not await falls_behind():
            return
