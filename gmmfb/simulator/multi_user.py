"""A downlink of cells that do not hear each other, with full buffers."""

from collections.abc import Sequence

import numpy as np

from common.types import Integers, Real
from gmmfb.channels.scene import Scene
from gmmfb.rng import stream
from gmmfb.simulator.cells import Acks, Cell
from gmmfb.simulator.csi_buffer import CsiMeter
from gmmfb.simulator.messages import Message
from gmmfb.simulator.phy_abstraction import Rates, transmit
from gmmfb.terminal.acquisition import SlotState


class MultiUserDownlink:
    """A `Downlink` whose cells each get as many of the terminals, in their order.

    Args:
        cells: without terminals so far.
        scene: the terminals' channels.
        terminals: their numbers.
        takes_turns: each slot has data for only one terminal of a cell.
        meter: is shown the messages and the slots.

    Attributes:
        slots: how many have been served.
    """

    def __init__(
        self,
        cells: Sequence[Cell],
        scene: Scene,
        terminals: Integers,
        takes_turns: bool = False,
        meter: CsiMeter | None = None,
    ) -> None:
        self._meter = meter
        self._cells = cells
        self._takes_turns = takes_turns
        self._members = terminals.reshape(len(cells), -1).tolist()
        self._places = {terminal: place for place, terminal in enumerate(terminals.tolist())}
        self._acks: list[Acks] = [{} for _ in cells]
        # Each terminal draws in every slot, so that all methods have the same luck.
        self._error_draws = [stream(scene.seed, "blocks", members[0]) for members in self._members]
        self._sums = Rates.zeros(len(terminals))
        self.slots = 0
        for terminal, snr_db in zip(self._places, scene.snrs_db(terminals).tolist(), strict=True):
            self._cell_of(terminal).attach(terminal, snr_db)

    def _cell_of(self, terminal: int) -> Cell:
        return self._cells[self._places[terminal] // len(self._members[0])]

    def rewind(self) -> None:
        """Get ready for tracks that start again."""
        for cell in self._cells:
            cell.rewind()
        if self._meter:
            self._meter.buffer.clear()

    def report(self, message: Message, slot: int) -> None:
        """Hand a message to its terminal's cell, if that is among these."""
        if message.terminal not in self._places:
            return
        self._cell_of(message.terminal).report(message, slot)
        if self._meter:
            self._meter.buffer[message.terminal] = message

    def serve(self, state: SlotState, slot: int) -> None:
        """Let each cell schedule a slot, send it, and note the acknowledgements for the next."""
        schedules = {}
        for number, (cell, members) in enumerate(zip(self._cells, self._members, strict=True)):
            backlog = {members[self.slots % len(members)]: 1.0} if self._takes_turns else None
            schedule = cell.schedule(slot, self._acks[number], backlog)
            self._acks[number] = {}
            if schedule.terminals:
                schedules[number] = schedule

        served = [[self._places[one] for one in each.terminals] for each in schedules.values()]
        by_cell = transmit(list(schedules.values()), [state.over_noise[one] for one in served])
        draws = np.concatenate([rng.random(len(self._members[0])) for rng in self._error_draws])
        for (number, schedule), places, rates in zip(
            schedules.items(), served, by_cell, strict=True
        ):
            self._sums.add(places, rates, weight=1)
            if schedule.mcs is not None:
                is_received = (draws[places] >= rates.lost_blocks).tolist()
                self._acks[number] = dict(zip(schedule.terminals, is_received, strict=True))
        self.slots += 1
        if self._meter:
            self._meter.measure(state)

    def means(self) -> Rates:
        """Return each terminal's means over the slots that were served."""
        return Rates(*(sums / max(self.slots, 1) for sums in vars(self._sums).values()))

    def values(self) -> dict[str, Real]:
        """Return the `means` by name, and the SGCS and the NMSE if those were measured."""
        values = vars(self.means())
        return values | self._meter.means(list(self._places)) if self._meter else values
