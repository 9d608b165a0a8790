"""From the recorded reports to precoders. Whatever needs compiled code runs in a child process."""

import copy
import time
from collections import Counter

from bs_server.design.scheduling.state import check_acks
from bs_server.errors import ConflictError
from bs_server.station import jobs
from bs_server.station.cells import Cell
from bs_server.station.models import Models
from bs_server.station.processes import Worker
from bs_server.station.queues import Queues
from bs_server.station.terminals import Terminal, Terminals
from common.errors import InvalidInputError
from common.protocol.messages import JointRequest, PastSlot, ScheduleRequest, Slot
from common.types import Complex

_MOST_IN_A_QUICK_SLOT = 32  # A cell with more terminals takes long enough to hold others up.
_OUT_OF_COVERAGE = "is out of coverage: it would lose most blocks even at the lowest MCS"


def _obstacle(terminal: Terminal, cell: Cell) -> str | None:
    """Why a terminal cannot be served together with the cell's others."""
    if terminal.cell is not cell:
        return "is in another cell"
    if terminal.last_index is None:
        return "has not reported yet"
    if terminal.model != cell.model:
        return f"is on another model ({terminal.model}) than the cell ({cell.model})"
    return None


def _ready_terminals(cell: Cell, max_age: float) -> tuple[dict[str, Terminal], dict[str, str]]:
    """Return the terminals that can be scheduled, and why each of the others cannot."""
    oldest = time.time() - max_age
    ready = {}
    left_out = {}
    for terminal in cell.members.values():
        if obstacle := _obstacle(terminal, cell):
            left_out[terminal.id] = obstacle
        elif terminal.reported_at < oldest:
            left_out[terminal.id] = f"has not reported for over {max_age:g} s"
        else:
            ready[terminal.id] = terminal
    return ready, left_out


def _past_slot(cell: Cell, slot: Slot, ready: dict[str, Terminal], bits: int | None) -> PastSlot:
    return PastSlot(
        number=cell.slots,
        time=time.time(),
        model=cell.model,
        names=[ready[terminal].name for terminal in slot.terminals],
        feedback_bits=bits,
        **slot.model_dump(include={"terminals", "layers", "expected_rates"}),
    )


class Precoding:
    """Precoders for one terminal, for a given group, and for a group of the scheduler's choice."""

    def __init__(self, models: Models, terminals: Terminals, queues: Queues) -> None:
        self._models = models
        self._terminals = terminals
        self._queues = queues

    async def alone(self, terminal: Terminal, by_subband: bool) -> Complex:
        """Return the precoder for a terminal's last report, for the band or for each subband."""
        # Read all at once: another report may come while this waits.
        model = terminal.model
        report = terminal.readable
        snr_db = terminal.snr_db
        if terminal.last_further:
            file = await self._models.sound_file(model)
            return await self._queues.slots.run(jobs.decode, file, report, snr_db, by_subband)
        loaded = await self._models.load(model)
        if by_subband:
            return loaded.subband_precoders(report, snr_db)
        return loaded.precoder(report, snr_db)

    async def together(
        self, cell: Cell, request: JointRequest, by_subband: bool
    ) -> tuple[Complex, float]:
        """Return precoders for a given group, and their expected sum rate."""
        commonest, count = Counter(request.terminals).most_common(1)[0]
        if count > 1:
            raise InvalidInputError(
                f"terminal {commonest} is listed twice; list each terminal once"
            )
        terminals = [self._terminals.get(terminal) for terminal in request.terminals]
        for terminal in terminals:
            if obstacle := _obstacle(terminal, cell):
                raise ConflictError(f"terminal {terminal.id} {obstacle}; wait or leave it out")
        reports = [terminal.last_report(age=0) for terminal in terminals]
        file = await self._models.sound_file(cell.model)
        method = request.method or "wmmse"
        return await self._queues.designs.run(
            jobs.design_jointly, file, reports, method, by_subband
        )

    async def next_slot(self, cell: Cell, request: ScheduleRequest) -> tuple[Slot, Complex]:
        """Return whom to serve, and precoders (terminals, subbands, n_tx, layers)."""
        is_crowded = cell.terminals > _MOST_IN_A_QUICK_SLOT
        queue = self._queues.crowds if is_crowded else self._queues.slots
        with queue.place():
            async with cell.scheduling:
                return await self._serve(cell, request, queue.worker)

    async def _serve(
        self, cell: Cell, request: ScheduleRequest, worker: Worker
    ) -> tuple[Slot, Complex]:
        model = cell.model
        check_acks(request.acks, self._models.description(model).link)
        ready, left_out = _ready_terminals(cell, request.max_age)
        for name in request.acks.keys() - cell.members.keys():
            left_out[name] = "is not attached to this cell, so its ack was ignored"
        for name in (request.backlog or {}).keys() - cell.members.keys():
            left_out[name] = "is not attached to this cell, so its backlog was ignored"

        # A preview must teach the cell nothing.
        state = copy.deepcopy(cell.state) if request.preview else cell.state
        acknowledged = state.acknowledge(request.acks)
        state.keep_only(ready)
        reports = {
            name: ready[name].last_report(ready[name].age(request.slot, request.delay))
            for name in state.competing(ready, request.backlog)
        }

        # Reports that come from here on are for the next slot.
        if not request.preview:
            cell.slots += 1
            feedback_bits = cell.past.take_bits()
        file = await self._models.sound_file(model)
        schedule, state = await worker.run(jobs.schedule, file, reports, state, request.caution)
        slot = Slot(
            terminals=schedule.terminals,
            layers=schedule.layers,
            expected_rates=schedule.expected_rates,
            expected_sum_rate=schedule.expected_sum_rate,
            mcs=schedule.mcs,
            left_out=left_out | dict.fromkeys(state.out_of_coverage, _OUT_OF_COVERAGE),
        )
        if not request.preview and cell.model == model:  # A new model starts anew.
            cell.last_slot = slot.model_copy(update={"left_out": {}})
            cell.past.add(_past_slot(cell, slot, ready, feedback_bits), acknowledged)
            cell.state = state
        return slot, schedule.precoders
