"""What the base station learns about a method on uplink terminals, before any is scored."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import numpy as np

from bs_server.design.scheduling.beliefs import SHARED_LAYERS
from common.mimo.hermitian import adjoint, strongest_eigen
from gmmfb.channels.scene import Scene
from gmmfb.simulator.cells import LocalCell
from gmmfb.simulator.csi_calibration import USUAL_ERRORS, CsiCalibration, Errors
from gmmfb.simulator.loop import Downlink, Trial, run
from gmmfb.simulator.messages import Message, without_padding
from gmmfb.simulator.multi_user import MultiUserDownlink
from gmmfb.simulator.phy_abstraction import Rates
from gmmfb.simulator.uplink import FeedbackUplink
from gmmfb.terminal.acquisition import ChannelAcquisition
from gmmfb.terminal.timing import Timing

_CAUTIONS = 2.0 ** np.arange(-3, 6)
# A change of caution must raise the mean log rate by this much. Lost blocks make that noisy.
_LEAST_GAINS = {"shannon": 0.0, "nr": 0.03}
_FIRST_SHARE = 0.25
_RATE_FLOOR = 1e-3  # In bit/s/Hz, so that a terminal that got nothing has a finite logarithm.
_THROUGHPUT_FLOOR = 1e-2  # The same under NR's link, where one out of coverage gets nothing.


def _errors_of(messages: Iterable[Message], scene: Scene, timing: Timing) -> Errors:
    """Measure what each terminal's last report misses of the slot that it describes."""
    last = {message.terminal: message for message in messages}
    shares = []
    for message in last.values():
        described = message.slot + timing.ahead
        slot = min(described, (scene.source.slots or described + 1) - 1)
        [band] = scene.channels(slot, np.array([message.terminal]))
        precoders = without_padding(message.precoders((timing.period - 1) // 2))
        # The share of the strongest layers' energy that lies outside the precoders' span.
        layers = min(precoders.shape[2], SHARED_LAYERS, band.shape[1])
        gains, left_vectors = strongest_eigen(band @ adjoint(band), layers)
        inside = adjoint(left_vectors) @ band @ np.linalg.qr(precoders)[0]
        shares.append(1 - np.vdot(inside, inside).real / gains.sum())
    if not last:
        return USUAL_ERRORS
    return Errors(np.array([message.snr_db for message in last.values()]), np.array(shares))


class CalibrationRun:
    """One method's reports on uplink terminals, which can be scheduled again and again.

    Args:
        acquisition: the receivers of the terminals.
        uplink: has played all slots, and kept its messages.
        cell_size: the terminals in a cell.
    """

    def __init__(
        self, acquisition: ChannelAcquisition, uplink: FeedbackUplink, cell_size: int
    ) -> None:
        self.uplink = uplink
        self._acquisition = acquisition
        self._cell_size = cell_size

    def with_errors(self, calibration: CsiCalibration) -> CsiCalibration:
        """Add what the reports miss. A bound misses nothing, and a service's model knows it."""
        timing = self.uplink.timing
        messages = [one for slot in range(timing.slots) for one in self.uplink.arrivals(slot)]
        if not calibration.errors.shares.any() or any(message.model for message in messages):
            return calibration
        return replace(calibration, errors=_errors_of(messages, self._acquisition.scene, timing))

    def replay(self, downlink: Downlink) -> None:
        """Serve the terminals from their reports."""
        run([Trial(self._acquisition, self.uplink, downlink)])

    def rates(
        self, calibration: CsiCalibration, takes_turns: bool = False, share: float = 1
    ) -> Rates:
        """Schedule the terminals of a `share` of the cells, and return what each gets."""
        scene = self._acquisition.scene
        count = math.ceil(share * len(self._acquisition.terminals) / self._cell_size)
        terminals = self._acquisition.terminals[: count * self._cell_size]
        uplink = self.uplink
        cells = [
            LocalCell(calibration, scene.source.band_shape, uplink.timing.delay)
            for _ in range(count)
        ]
        downlink = MultiUserDownlink(cells, scene, terminals, takes_turns)
        self.replay(downlink)
        return downlink.means()

    def with_caution(self, calibration: CsiCalibration) -> CsiCalibration:
        """Add the caution that is proportionally fairest, found by climbing from 1."""

        @cache
        def fairness(step: int, share: float = 1) -> float:
            rates = self.rates(replace(calibration, caution=_CAUTIONS[step]), share=share)
            if calibration.link == "nr":
                return float(np.log(rates.throughput + _THROUGHPUT_FLOOR).mean())
            return float(np.log(rates.shannon + _RATE_FLOOR).mean())

        step = int(np.searchsorted(_CAUTIONS, 1))
        least_gain = _LEAST_GAINS[calibration.link]
        if least_gain:  # The caution mostly stays at 1 then, which a few of the cells can show.
            below, usual, above = (fairness(step + move, _FIRST_SHARE) for move in (-1, 0, 1))
            if max(below, above) < usual + least_gain / 2:
                return calibration
        while True:
            neighbours = range(max(step - 1, 0), min(step + 2, len(_CAUTIONS)))
            best = max(neighbours, key=fairness)
            if fairness(best) <= fairness(step) + least_gain:
                return replace(calibration, caution=float(_CAUTIONS[step]))
            step = best


def play_reports(
    acquisition: ChannelAcquisition, uplinks: list[FeedbackUplink], cell_size: int
) -> list[CalibrationRun]:
    """Let several methods' terminals report along their tracks, side by side."""
    for slot in range(max(uplink.timing.slots for uplink in uplinks)):
        for uplink in uplinks:
            uplink.send(acquisition.slot_state(slot))
    return [CalibrationRun(acquisition, uplink, cell_size) for uplink in uplinks]
