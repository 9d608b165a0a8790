"""From the recorded reports to precoders. Whatever needs compiled code runs in a child process."""

import asyncio
import time
from collections import Counter

from bs_server.design.scheduling.reports import Report
from bs_server.errors import ConflictError
from bs_server.station import jobs
from bs_server.station.cells import Cell
from bs_server.station.models import Models
from bs_server.station.processes import Worker
from bs_server.station.terminals import Terminal, Terminals
from common.errors import InvalidInputError
from common.protocol.messages import JointRequest, ScheduleRequest, Slot
from common.types import Complex

MOST_CANDIDATES = 256


def _obstacle(terminal: Terminal, cell: Cell) -> str | None:
    """Why a terminal cannot be served together with the cell's others."""
    if terminal.cell is not cell:
        return "is in another cell"
    if terminal.last_index is None:
        return "has not reported yet"
    if terminal.model != cell.model:
        return f"is on another model ({terminal.model}) than the cell ({cell.model})"
    return None


class Precoding:
    """Precoders for one terminal, for a given group, and for a group of the scheduler's choice."""

    def __init__(self, models: Models, terminals: Terminals) -> None:
        self._models, self._terminals = models, terminals
        self.worker = Worker()
        self._scheduling = asyncio.Lock()

    async def alone(self, terminal: Terminal, by_subband: bool) -> Complex:
        model, body, snr_db = terminal.model, terminal.body, terminal.snr_db
        if terminal.last_further:
            file = await self._models.sound_file(model)
            return await self.worker.run(jobs.decode, file, body, snr_db, by_subband)
        loaded = await self._models.load(model)
        return (loaded.subband_precoders if by_subband else loaded.precoder)(body, snr_db)

    async def together(
        self, cell: Cell, request: JointRequest, by_subband: bool
    ) -> tuple[Complex, float]:
        """Precoders, and their expected sum rate."""
        twice, count = Counter(request.terminals).most_common(1)[0]
        if count > 1:
            raise InvalidInputError(f"terminal {twice} is listed twice; list each terminal once")
        terminals = [self._terminals.get(terminal) for terminal in request.terminals]
        for terminal in terminals:
            if obstacle := _obstacle(terminal, cell):
                raise ConflictError(f"terminal {terminal.id} {obstacle}; wait or leave it out")
        reports = [one.body for one in terminals], [one.snr_db for one in terminals]
        file, method = await self._models.sound_file(cell.model), request.method or "wmmse"
        return await self.worker.run(jobs.design_jointly, file, *reports, method, by_subband)

    async def next_slot(self, cell: Cell, request: ScheduleRequest) -> tuple[Slot, Complex]:
        """Whom to serve, and precoders (terminals, subbands, n_tx, layers)."""
        async with self._scheduling:
            ready, left_out, oldest = [], {}, time.time() - request.max_age
            stale = f"has not reported for over {request.max_age:g} s"
            for terminal in cell.members.values():
                if reason := _obstacle(terminal, cell) or (terminal.reported_at < oldest and stale):
                    left_out[terminal.id] = reason
                else:
                    ready.append(terminal)
            # In a crowd, those that have had least compete; the others' averages fall meanwhile.
            averages = {one.id: one.average_rate for one in ready if one.average_rate is not None}
            if len(ready) > MOST_CANDIDATES:
                ready.sort(key=lambda one: one.average_rate or 0)
            age = request.delay + cell.slots
            reports = {
                one.id: Report(one.body, one.snr_db, one.last_gain, age - one.reported_in)
                for one in ready[:MOST_CANDIDATES]
            }
            cell.slots += not request.preview
            file = await self._models.sound_file(cell.model)
            found, averages = await self.worker.run(
                jobs.schedule, file, reports, averages, request.caution
            )
            slot = Slot(
                terminals=found.terminals,
                layers=found.layers,
                expected_rates=found.expected_rates,
                expected_sum_rate=found.expected_sum_rate,
                left_out=left_out,
            )
            if not request.preview:
                cell.last_slot = time.monotonic(), slot.model_copy(update={"left_out": {}})
                for terminal in ready:
                    terminal.average_rate = averages.get(terminal.id)
        return slot, found.precoders
