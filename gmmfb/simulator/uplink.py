"""The terminals' side of a slot, and the way to the base station: observe, encode, send, wait."""

import itertools
import time
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from common.link.cqi import CQI_BITS
from common.mimo.pilots import noise_variance
from common.protocol.chain import Chain, DifferentialBody
from common.protocol.index import GAIN_BITS
from common.types import Complex, Integers, Real
from gmmfb.parts.part import Part, defines
from gmmfb.schemes.scheme import Scheme
from gmmfb.simulator.messages import Message, audit_of, gains_by_cqi, layer_gains, without_padding
from gmmfb.simulator.observations import Observed, through_cell_pilots, through_own_pilots
from gmmfb.simulator.pilot_overhead import PilotOverhead
from gmmfb.terminal.acquisition import SlotState, TerminalBatch
from gmmfb.terminal.receiver import Receiver, pilot_count
from gmmfb.terminal.timing import Timing

_TIMED_REPORTS = 20
_AUDITED_REPORTS = 100
_TIMED_OF_A_BATCH = 2  # A terminal encodes one at a time, so a few are encoded again for the clock.


@dataclass
class UplinkTally:
    """What terminals have sent in the slots that count.

    Attributes:
        bits: bodies, gains and CQIs, lost ones too. It is NaN for a method without a bit stream.
        pilots: those that were observed for the reports.
        observations: the reports that were made, or for which a terminal chose silence.
        turns: the reports that were due. Those that wait for pilots together become one.
        reports: those that were sent.
        encode_seconds: the processor time of a few reports.
        audits: for a few reports of a user's code, `audit_of` them.
    """

    bits: float = 0.0
    pilots: float = 0.0
    observations: int = 0
    turns: int = 0
    reports: int = 0
    encode_seconds: list[float] = field(default_factory=list)
    audits: list[tuple[float, ...]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class FeedbackSetup:
    """How a method's terminals observe and report.

    Attributes:
        scheme: fitted.
        receiver: their pilots and their estimator.
        timing: when they report.
        usual_channel: (rows, n_tx), whose `H^H H` is the mean of the cell's.
        with_gains: they also send a gain or a CQI, for a scheduler.
        has_exact_gains: the scheduler gets each layer's gain in each subband, as only a bound
            may.
        is_audited: some of its code is a user's, so its precoders are checked for usual slips.
        uplink_snr_db: if the scheme forms each terminal's pilots, that of the uplink for this.
    """

    scheme: Scheme
    receiver: Receiver
    timing: Timing
    usual_channel: Complex
    with_gains: bool = False
    has_exact_gains: bool = False
    is_audited: bool = False
    uplink_snr_db: float | None = None

    @property
    def copy_bytes(self) -> int:
        """The memory that each terminal's copies of a user's scheme and estimator take."""
        return sum(
            getattr(part, "copy_bytes", 0) for part in (self.scheme, self.receiver.estimator)
        )

    @property
    def furthest_ahead(self) -> int:
        """How far the terminals predict, in slots."""
        slots = self.scheme.prediction_slots
        return (
            (self.timing.ahead if slots is None else max(slots)) if self.receiver.estimator else 0
        )


class FeedbackUplink:
    """The terminals of one method, with the base station's decoder for each.

    Args:
        setup: the method's.
        is_trial: it only serves to choose a setting. All messages are then kept, to be scheduled
            again, and no NMSE is measured.

    Attributes:
        tally: what the terminals have sent.
        overhead: the pilots that they were sent.
        first_uses: by terminal, the first slot in which it is served, if that is not the run's.
    """

    def __init__(self, setup: FeedbackSetup, is_trial: bool = False) -> None:
        self.timing = setup.timing
        self.tally = UplinkTally()
        self.overhead = PilotOverhead(setup.timing, setup.receiver.density)
        self.first_uses: dict[int, int] = {}
        self._setup = setup
        self._scheme = setup.scheme
        self._is_trial = is_trial
        self._watches = defines(setup.scheme, "observe_slot") and setup.uplink_snr_db is None
        self._next_slot = 0
        self._under_way: dict[int, list[Message]] = defaultdict(list)
        self._batch_encoders: dict[float, Scheme] = {}
        # When each loss becomes known, its terminal, and the report's number.
        self._losses: deque[tuple[int, int, int]] = deque()
        # By the terminals' numbers:
        self._reports: Counter[int] = Counter()
        self._turns: Counter[int] = Counter()
        self._encoders: dict[int, Scheme] = {}
        self._decoders: dict[int, Scheme] = {}
        self._chains: dict[int, Chain] = {}
        self._last_gains: dict[int, Real] = {}

    def _copy(self, copies: dict[Any, Scheme], key: float, snr_db: float) -> Scheme:
        if key not in copies:
            copies[key] = self._scheme.copy_for_terminal(snr_db)
        return copies[key]

    def _own_pilots(self, batch: TerminalBatch, terminal: int) -> Complex:
        """Let the base station choose a terminal's pilots from its uplink."""
        state = batch.state
        assert self._setup.uplink_snr_db is not None
        uplink = state.acquisition.soundings(terminal, state.slot, self._setup.uplink_snr_db)
        pilots = self._copy(self._decoders, terminal, batch.snr_db).pilots(uplink)
        assert pilots is not None
        self.overhead.note(pilots, terminal)
        return pilots.astype(np.complex64)

    def _observed(self, batch: TerminalBatch, is_counted: bool = False) -> Observed:
        setup = self._setup
        if setup.uplink_snr_db is not None:
            all_pilots = [self._own_pilots(batch, terminal) for terminal in batch.terminals]
            self.tally.pilots += (
                is_counted * setup.receiver.density * sum(map(pilot_count, all_pilots))
            )
            return through_own_pilots(self._scheme, batch, setup.receiver, all_pilots)
        burst = batch.state.burst(setup.receiver)
        if burst and is_counted and not setup.receiver.is_given:
            self.tally.pilots += (
                len(batch.places) * setup.receiver.density * pilot_count(burst.pilots)
            )
        return through_cell_pilots(
            self._scheme, batch, setup.receiver, burst, self.timing.ahead, setup.usual_channel
        )

    def _timed(self, encoder: Scheme, channel: Any) -> Any:
        started = time.thread_time()
        body = encoder.encode(channel)
        if len(self.tally.encode_seconds) < _TIMED_REPORTS:
            self.tally.encode_seconds.append(time.thread_time() - started)
        return body

    def _encoded(self, batch: TerminalBatch, inputs: Any) -> Sequence[Any]:
        encoder = self._copy(self._batch_encoders, batch.snr_db, batch.snr_db)
        # Terminals with pilots of their own may differ in how many they have.
        can_batch = not self._watches and self._setup.uplink_snr_db is None
        bodies = encoder.encode_many(inputs) if can_batch else None
        if bodies is None:
            encoders = [self._copy(self._encoders, one, batch.snr_db) for one in batch.terminals]
            return list(map(self._timed, encoders, inputs))
        if len(self.tally.encode_seconds) < _TIMED_OF_A_BATCH:
            self._timed(encoder, inputs[0])
            self._timed(encoder, inputs[-1])
        return bodies

    def _all_encoded(self, batches: list[TerminalBatch], inputs: list[Any]) -> list[Sequence[Any]]:
        """Return the bodies of each batch's terminals."""
        can_merge = self._scheme.scales_with_snr and self._setup.uplink_snr_db is None
        if len(batches) < 2 or not (can_merge and defines(self._scheme, "encode_many")):
            return list(map(self._encoded, batches, inputs))
        factors = [np.float32(10 ** ((one.snr_db - batches[0].snr_db) / 20)) for one in batches]
        at_one_snr = np.concatenate(list(map(np.multiply, inputs, factors)))
        bodies = iter(self._encoded(batches[0], at_one_snr))
        return [list(itertools.islice(bodies, len(of_batch))) for of_batch in inputs]

    def _decode(self, message: Message) -> None:
        """Decode a message that arrives."""
        terminal, body = message.terminal, message.body
        if message.model is None:
            precoders = self._copy(self._decoders, terminal, message.snr_db).decode(body)
            message.decoded = precoders if precoders.ndim == 4 else precoders[None]
        elif isinstance(body, DifferentialBody):
            chain = self._chains.get(terminal) or Chain(message.model.gmm.bits)
            message.decoded = self._chains[terminal] = chain.after(body)
        else:
            message.decoded = body

    def _gains(self, message: Message, channel: Complex) -> Real:
        """Return the gains that the base station learns with a report of precoders."""
        # A report for several slots has the CQI of the middle one.
        middle = without_padding(message.precoders((self.timing.period - 1) // 2))
        if self._setup.has_exact_gains:
            return layer_gains(channel, middle) / noise_variance(message.snr_db)
        return gains_by_cqi(channel, middle, message.snr_db)

    def _post(self, message: Message, observed: Any, channel: Any) -> float:
        """Add the gain or the CQI to a message, and send it on its way. Return all its bits."""
        terminal = message.terminal
        is_lost = self.timing.is_lost(terminal, message.slot)
        self._reports[terminal] += 1
        if is_lost:
            self._losses.append(
                (message.slot + self.timing.delay, terminal, self._reports[terminal])
            )
        else:
            self._decode(message)
            self._under_way[message.slot + self.timing.delay].append(message)

        bits = self._scheme.stated_bits(message.body)
        if not self._setup.with_gains or bits == 0:  # An empty body is a report of no bits.
            message.gains = self._last_gains.get(terminal)
            return np.nan if bits is None else bits
        if message.model:
            message.level = self._batch_encoders[message.snr_db].service_gain(observed)
        elif not is_lost:
            message.gains = self._last_gains[terminal] = self._gains(message, channel)
        return np.nan if bits is None else bits + (GAIN_BITS if message.model else CQI_BITS)

    def _tell_of_losses(self, slot: int) -> None:
        """Let terminals learn of the reports that should have arrived by now."""
        while self._losses and self._losses[0][0] <= slot:
            _, terminal, number = self._losses.popleft()
            if terminal in self._encoders:
                self._encoders[terminal].lost_earlier(self._reports[terminal] - number)

    def _with_channels(self, batch: TerminalBatch, observed: Observed) -> tuple[Any, bool]:
        """Return what each terminal takes its channel to be, and whether that has an NMSE."""
        encoder = self._copy(self._batch_encoders, batch.snr_db, batch.snr_db)
        if (estimates := encoder.terminal_estimates(observed.inputs)) is not None:
            return estimates, True
        if observed.are_estimates or (self._setup.with_gains and not self._scheme.service_model):
            return observed.channels(), observed.are_estimates
        return [None] * len(batch.places), False

    def _report(self, state: SlotState, places: Integers) -> None:
        """Let the terminals at some places report."""
        is_counted = state.slot >= self.timing.lead_in
        batches = list(state.batches(places))
        observed = [self._observed(batch, is_counted) for batch in batches]
        channels = list(map(self._with_channels, batches, observed))
        # All is encoded before any is decoded, so a variable that the two ends share is of no use.
        bodies = self._all_encoded(batches, [one.inputs for one in observed])

        for batch, seen, (of_batch, has_nmse), sent in zip(
            batches, observed, channels, bodies, strict=True
        ):
            # The NMSE is taken at the scale of the true channel.
            scales = np.sqrt(state.interference_plus_noise[batch.places], dtype=np.float32)
            for number, terminal in enumerate(batch.terminals):
                self.tally.turns += is_counted * self._turns.pop(terminal)
                self.tally.observations += is_counted
                if sent[number] is None:
                    continue
                model = self._scheme.service_model
                message = Message(terminal, batch.snr_db, state.slot, sent[number], model)
                if has_nmse and not self._is_trial:
                    message.estimate = of_batch[number] * scales[number]
                bits = self._post(message, seen.inputs[number], of_batch[number])
                self.tally.bits += bits if is_counted else 0
                self.tally.reports += 1
                can_audit = self._setup.is_audited and message.decoded is not None
                if can_audit and len(self.tally.audits) < _AUDITED_REPORTS:
                    channel = state.channels[batch.places[number]]
                    self.tally.audits.append(audit_of(channel, message.precoders(0)))

    def _is_due(self, terminal: int, slot: int) -> bool:
        """Tell whether a terminal reports. It does not if the next would replace that unused."""
        timing = self.timing
        first_use = self.first_uses.get(terminal, timing.lead_in + timing.delay)
        is_needless = slot + timing.period + timing.delay <= first_use
        # The next report is sure to arrive only if none is lost, and no part chooses the pilots.
        is_sure = not timing.loss and not isinstance(self._setup.receiver.pilots, Part)
        if is_needless and is_sure and self._scheme.is_stateless:
            return False
        return timing.cadence(terminal).is_due(slot)

    def send(self, state: SlotState) -> None:
        """Let the terminals whose turn it is report. A slot that is played again adds nothing."""
        timing = self.timing
        if state.slot < self._next_slot or not timing.has_reports(state.slot):
            return
        self._next_slot = state.slot + 1
        self._tell_of_losses(state.slot)
        terminals = state.terminals.tolist()
        self._turns.update(one for one in terminals if self._is_due(one, state.slot))

        receiver = self._setup.receiver
        if receiver.pilots is not None:
            burst = state.burst(receiver)
            self.overhead.note(burst.pilots if burst and not receiver.is_given else None)
            if burst is None:  # The reports that are due wait for the next pilots.
                return
        is_due = np.array([terminal in self._turns for terminal in terminals])
        for batch in state.batches(np.flatnonzero(~is_due)) if self._watches else ():
            for terminal, seen in zip(batch.terminals, self._observed(batch).inputs, strict=True):
                self._copy(self._encoders, terminal, batch.snr_db).observe_slot(seen)
        self._report(state, np.flatnonzero(is_due))

    def forget(self, terminal: int) -> None:
        """Drop both ends of a terminal that has left."""
        self.overhead.forget(terminal)
        self.first_uses.pop(terminal, None)
        self._reports.pop(terminal, None)
        for kept in (self._turns, self._encoders, self._decoders, self._chains, self._last_gains):
            kept.pop(terminal, None)

    def arrivals(self, slot: int) -> list[Message]:
        """Return the messages that reach the base station in time for a slot."""
        if self._is_trial or self.timing.laps > 1:  # They will be asked for again.
            return self._under_way[slot]
        return self._under_way.pop(slot, [])
