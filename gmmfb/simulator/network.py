"""A network's downlink: all cells schedule, and then their streams meet in the air."""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bs_server.design.scheduling.reports import Schedule
from common.channels.path_loss import own_snrs_db
from common.link.mcs import EFFICIENCIES
from common.mimo.small_matrices import whitening
from common.types import Complex
from gmmfb.channels.scene import Scene
from gmmfb.channels.units import Units
from gmmfb.channels.users import Network, OwnLinks, User
from gmmfb.rng import stream
from gmmfb.simulator.cells import Cell
from gmmfb.simulator.csi_buffer import CsiMeter
from gmmfb.simulator.harq import MOST_ATTEMPTS, Block
from gmmfb.simulator.interference import covariances, interference_plus_noise
from gmmfb.simulator.loop import Trial, step
from gmmfb.simulator.messages import Message
from gmmfb.simulator.phy_abstraction import Rates, transmit
from gmmfb.simulator.traffic import FIRST_SLOT, File, Traffic
from gmmfb.simulator.uplink import FeedbackSetup, FeedbackUplink
from gmmfb.terminal.acquisition import ChannelAcquisition, SlotState

CONTROL_SHARE = 3 / 14
"""Of 14 symbols, two carry the control channel and one the pilots for demodulation."""
_LEAST_DATA_SHARE = 0.05
_SNR_RANGE_DB = (-15, 33)  # A terminal beyond these works at the nearest, and its gains say more.
_LONGEST_WAIT_SECONDS = 3  # A file is then given up.
MOST_WAITING = 32
"""A cell with so many files turns further ones away."""


def data_share(pilots_per_slot: float, units: Units) -> float:
    """Return the share of a slot that is left for data. A pilot takes one element of each block."""
    return max(1 - CONTROL_SHARE - pilots_per_slot / units.block_elements, _LEAST_DATA_SHARE)


@dataclass
class Trace:
    """What happened in one drop.

    Attributes:
        throughputs: of the files that arrived in the scored slots, in Mbit/s.
        positions: where the terminals of those files were.
        unfinished: how many of those files were not whole in the end.
        refused: how many of those files had been turned away.
        used_slots: the scored slots in which a cell sent, summed over the cells.
        pilots_sent: the pilots for reports in those slots.
        blocks: the first attempts in the scored slots.
        lost_blocks: the first attempts that failed.
        top_blocks: the first attempts that had the highest MCS.
        sgcs: each terminal's mean, while it had data.
        nmse: that of each terminal's channel estimates.
        arrived_bits: the bits of all files, scored or not.
        delivered_bits: the bits in blocks that were received.
        left_bits: the bits of files that were given up or still waited in the end.
    """

    throughputs: list[float] = field(default_factory=list)
    positions: list[complex] = field(default_factory=list)
    unfinished: int = 0
    refused: int = 0
    used_slots: int = 0
    pilots_sent: float = 0.0
    blocks: int = 0
    lost_blocks: int = 0
    top_blocks: int = 0
    sgcs: Sequence[float] = ()
    nmse: Sequence[float] = ()
    arrived_bits: float = 0.0
    delivered_bits: float = 0.0
    left_bits: float = 0.0


class Drop:
    """One method in a network, under one drop's traffic. It is the `Downlink` of its own trial.

    Args:
        network: the terminals.
        cells: one for each of the network's, without terminals so far.
        traffic: the files.
        setup: the method's. A terminal starts to report `lead_in + delay` slots before its file.
        takes_turns: each slot has data for only one terminal of a cell.

    Attributes:
        uplink: the terminals' ends.
        trace: what has happened so far.
    """

    def __init__(
        self,
        network: Network,
        cells: Sequence[Cell],
        traffic: Traffic,
        setup: FeedbackSetup,
        takes_turns: bool = False,
    ) -> None:
        self._network = network
        self._cells = cells
        self._traffic = traffic
        self._takes_turns = takes_turns
        timing = setup.timing
        self._lead = min(timing.lead_in + timing.delay, FIRST_SLOT)
        timing = replace(
            timing, lead_in=FIRST_SLOT - timing.delay, scored=traffic.end - FIRST_SLOT, laps=1
        )
        self.uplink = FeedbackUplink(replace(setup, timing=timing, with_gains=True))

        # By the numbers of the terminals that are present:
        self._users: dict[int, User] = {}
        self._files: dict[int, File] = {}
        self._blocks: dict[int, Block] = {}
        self._error_draws: dict[int, np.random.Generator] = {}
        self._snrs_db = np.zeros(traffic.most_files(network))
        self._scene = Scene(
            OwnLinks(self._users, network.band_shape),
            snr_db=0,
            own_snrs_db=self._snrs_db,
            seed=timing.seed,
            name=f"{traffic.use} drop {traffic.drop}",
        )
        self._acquisition = ChannelAcquisition(
            self._scene,
            np.zeros(0, int),
            setup.furthest_ahead,
            timing.pilot_period,
        )
        self._acks: dict[int, dict[int, bool]] = defaultdict(dict)
        self._meter = CsiMeter(timing)
        self.trace = Trace()

    def _admit(self, terminal: int, file: File) -> None:
        """Attach a file's terminal, unless its cell is full."""
        user = file.user
        self.trace.arrived_bits += file.size
        waiting = sum(other.cell == user.cell for other in self._users.values())
        if waiting >= MOST_WAITING and math.isfinite(file.size):
            self.trace.refused += file.arrival in self._traffic.scored
            self._note(file, file.arrival)
            return
        self._users[terminal] = user
        self._files[terminal] = file
        self.uplink.first_uses[terminal] = file.arrival
        self._error_draws[terminal] = stream(
            self._scene.seed, f"{self._scene.name}: blocks", terminal
        )
        [self._snrs_db[terminal]] = np.clip(own_snrs_db(np.array([user.power]), 0), *_SNR_RANGE_DB)
        self._cells[user.cell].attach(terminal, float(self._snrs_db[terminal]))

    def _note(self, file: File, now: int) -> None:
        """Add a file to the trace, as it stands."""
        trace = self.trace
        trace.left_bits += file.waiting
        if file.arrival in self._traffic.scored:
            trace.throughputs.append(file.megabits_per_second(now, self._traffic.slot_seconds))
            trace.positions.append(file.user.position)
            trace.unfinished += 0 < file.waiting < math.inf

    def _dismiss(self, terminal: int, now: int) -> None:
        file = self._files.pop(terminal)
        self._note(file, now)
        self._cells[file.user.cell].detach(terminal)
        self.uplink.forget(terminal)
        self._acquisition.forget(terminal)
        for by_terminal in (
            self._users,
            self._blocks,
            self._error_draws,
            self._meter.buffer,
        ):
            by_terminal.pop(terminal, None)

    def rewind(self) -> None:
        """Do nothing, since a network's tracks never start again."""

    def report(self, message: Message, slot: int) -> None:
        """Hand a message to its terminal's cell, unless the terminal has left."""
        if user := self._users.get(message.terminal):
            self._cells[user.cell].report(message, slot)
            self._meter.buffer[message.terminal] = message

    def _backlogs(self, slot: int) -> dict[int, dict[int, float]]:
        """Return the bits that wait in each cell, by terminal."""
        backlogs: dict[int, dict[int, float]] = defaultdict(dict)
        for terminal, file in self._files.items():
            if file.arrival <= slot and file.end is None:
                # A full buffer holds more than any slot carries.
                backlogs[file.user.cell][terminal] = min(file.waiting, 1e12)
        return backlogs

    def _schedules(self, slot: int, backlogs: dict[int, dict[int, float]]) -> dict[int, Schedule]:
        """Ask the cells that have data or acknowledgements, and return the slots that serve any."""
        acks, self._acks = self._acks, defaultdict(dict)
        schedules = {}
        for cell in sorted({*backlogs, *acks}):
            backlog = backlogs.get(cell, {})
            if self._takes_turns and backlog:
                backlog = dict([list(backlog.items())[slot % len(backlog)]])
            schedules[cell] = self._cells[cell].schedule(slot, acks.get(cell, {}), backlog)
        return {cell: schedule for cell, schedule in schedules.items() if schedule.terminals}

    def _deliver(self, terminal: int, attempt: Block, slot: int) -> None:
        """Send a terminal its next block, or the one that it has not yet received."""
        file = self._files[terminal]
        error_draw = self._error_draws[terminal].random()
        if block := self._blocks.pop(terminal, None):
            is_received = error_draw >= block.resend(attempt.information)
        else:
            block = attempt
            is_received = error_draw >= block.error
            if slot in self._traffic.scored:
                self.trace.blocks += 1
                self.trace.lost_blocks += not is_received
                self.trace.top_blocks += block.mcs == len(EFFICIENCIES) - 1
            if block.mcs is not None:  # Only first attempts tell whether the MCS was right.
                self._acks[file.user.cell][terminal] = is_received

        if is_received:
            self.trace.delivered_bits += block.bits
            is_last = block.bits >= file.waiting
            file.delivered = file.size if is_last else file.delivered + block.bits
            file.end = slot + block.filled if is_last else None
        elif block.attempts < MOST_ATTEMPTS:
            self._blocks[terminal] = block

    def _send(self, schedule: Schedule, rates: Rates, share: float, slot: int) -> None:
        """Fill a block for each terminal that a cell serves."""
        units = self._network.units
        blocks = self._network.band_shape[0] * units.blocks_per_subband
        elements = blocks * units.block_elements * share
        for place, terminal in enumerate(schedule.terminals):
            layers = schedule.layers[place]
            information = float(rates.shannon[place])
            mcs = None if schedule.mcs is None else schedule.mcs[place]
            room = elements * (information if mcs is None else layers * EFFICIENCIES[mcs])
            bits = min(room, self._files[terminal].waiting)
            error = float(rates.lost_blocks[place])
            attempt = Block(bits, bits / max(room, 1e-30), mcs, layers, error, information)
            self._deliver(terminal, attempt, slot)

    def serve(self, state: SlotState, slot: int) -> None:
        """Let all cells schedule a slot, send it through the interference, and acknowledge."""
        backlogs = self._backlogs(slot)
        schedules = self._schedules(slot, backlogs)
        if slot in self._traffic.scored:
            self._meter.measure(state, set().union(*backlogs.values()))

        # Every terminal hears the other cells, served or not, and measures what they leave it.
        # Its MMSE receiver works behind a whitening filter, which makes it MMSE-IRC.
        users = list(self._users.values())
        filters: Complex = whitening(covariances(users, schedules, slot, self._network.band_shape))
        self._acquisition.measure(state.terminals, interference_plus_noise(filters))

        served = [np.searchsorted(state.terminals, one.terminals) for one in schedules.values()]
        whitened = filters.astype(np.complex64) @ state.over_noise
        by_cell = transmit(list(schedules.values()), [whitened[places] for places in served])
        for (cell, schedule), rates in zip(schedules.items(), by_cell, strict=True):
            pilots = self.uplink.overhead.per_slot(backlogs[cell])
            self._send(schedule, rates, data_share(pilots, self._network.units), slot)
            if slot in self._traffic.scored:
                self.trace.used_slots += 1
                self.trace.pilots_sent += pilots

    def _after(self, slot: int) -> None:
        """Let terminals go whose files have ended, once their last acknowledgements are in."""
        longest_wait = self._traffic.slots_in(_LONGEST_WAIT_SECONDS)
        for terminal, file in list(self._files.items()):
            if file.size == math.inf and slot + 1 == self._traffic.scored.start:
                file.arrival, file.delivered = slot + 1, 0  # A full buffer counts from here on.
            elif file.end is None and file.size < math.inf and slot >= file.arrival + longest_wait:
                file.end = slot + 1
            elif file.end is not None and terminal not in self._acks.get(file.user.cell, ()):
                self._dismiss(terminal, slot + 1)

    def slots(self, files: Iterable[File]) -> Iterator[int]:
        """Play the slots, until the scored files are finished or the time is up. Yield each one."""
        traffic = self._traffic
        trial = Trial(self._acquisition, self.uplink, self)
        coming = enumerate(map(replace, files))  # Copies, since other methods get the same files.
        upcoming = next(coming, None)
        for slot in range(traffic.end):
            while upcoming and upcoming[1].arrival - self._lead <= slot:
                self._admit(*upcoming)
                upcoming = next(coming, None)
            if self._users:
                self._acquisition.terminals = np.array(list(self._users))
                step(trial, slot)
                self._after(slot)
            yield slot
            has_scored = any(file.arrival in traffic.scored for file in self._files.values())
            if slot >= traffic.scored.stop and not has_scored:
                break
        for terminal in list(self._files):
            self._dismiss(terminal, slot + 1)
        vars(self.trace).update(self._meter.means())


def play(drops: Sequence[Drop], files: Iterable[File]) -> None:
    """Play several methods under the same files, slot by slot, so that they share the channels."""
    # Unlike `itertools.tee`, which works in blocks, queues hold no file that all have taken.
    queues: list[deque[File]] = [deque() for _ in drops]
    source = iter(files)

    def files_from(queue: deque[File]) -> Iterator[File]:
        while True:
            if not queue:
                if (file := next(source, None)) is None:
                    return
                for each in queues:
                    each.append(file)
            yield queue.popleft()

    runs = [drop.slots(files_from(queue)) for drop, queue in zip(drops, queues, strict=True)]
    for _ in itertools.zip_longest(*runs):
        pass
