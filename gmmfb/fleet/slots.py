"""Have a cell scheduled beside a fleet that does not keep step with it."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from common.errors import GmmFeedbackError
from mt_client import Operator


@dataclass
class Slots:
    """The slots that were asked for and that served anyone, their expected rates, and errors."""

    asked: int = 0
    served: int = 0
    summed_rate: float = 0.0
    errors: Counter[str] = field(default_factory=Counter)


@contextmanager
def scheduled(operator: Operator, cell: str, rate: float, **settings: Any) -> Iterator[Slots]:
    """Ask for `rate` slots a second in a thread; with a rate of 0, for none."""
    slots = Slots()
    stop = threading.Event()

    def run() -> None:
        due = time.monotonic()
        while not stop.wait(max(due - time.monotonic(), 0)):
            due = max(due + 1 / rate, time.monotonic())  # A late slot is not made up for.
            slots.asked += 1
            try:
                slot = operator.schedule(cell, **settings)
            except GmmFeedbackError as error:
                slots.errors[f"schedule: {error}"] += 1
            else:
                slots.served += bool(slot["terminals"])
                slots.summed_rate += slot["expected_sum_rate"]

    thread = threading.Thread(target=run, daemon=True)
    if rate:
        thread.start()
    try:
        yield slots
    finally:
        stop.set()
        if rate:
            thread.join()
