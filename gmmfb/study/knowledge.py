"""What a closed loop's base station knows: a belief from each report, whatever the method."""

from typing import NamedTuple

import numpy as np

from bs_server.design.scheduling.beliefs import (
    ERROR_RANGE,
    SHARED_LAYERS,
    Belief,
    belief_from_precoders,
    belief_from_report,
)
from common.errors import InvalidInputError
from common.link.merit import layer_counts
from common.link.names import MOST_LAYERS
from common.mimo.hermitian import adjoint, strongest_eigen
from common.mimo.pilots import noise_variance
from common.protocol.index import GAIN_BITS, gain_level, gain_power
from common.types import Complex, Real
from gmmfb.study.case import Case, Feedback
from gmmfb.study.outputs import mean_per_slot

_USUAL_ERROR = 0.25  # Where there is no uplink to learn on: about that of eType II's combination 3.
_SNR_WIDTH_DB = 4  # Terminals whose SNRs are about this near are taken to have the same error.


class Errors(NamedTuple):
    """What a method's precoders missed of uplink bands, and the SNRs that those bands had."""

    snrs_db: Real
    shares: Real

    def at(self, snrs_db: Real) -> Real:
        """Return the error to expect at each SNR: a mean over the bands with an SNR near it."""
        distances = ((snrs_db[:, None] - self.snrs_db) / _SNR_WIDTH_DB) ** 2
        weights = np.exp(-(distances - distances.min(axis=1, keepdims=True)) / 2)
        return np.clip(weights @ self.shares / weights.sum(axis=1), *ERROR_RANGE)


USUAL_ERRORS = Errors(np.zeros(1), np.array([_USUAL_ERROR]))


def _band_snrs_db(case: Case) -> Real:
    """Return the SNR that each band's terminal works at."""
    if case.own_snrs_db is None:
        return np.full(len(case.bands), case.point.snr_db)
    return np.repeat(case.own_snrs_db, case.grid.shape[1])


def _without_padding(precoders: Complex) -> Complex:
    return precoders[..., precoders.any(axis=(0, 1))]


def _missed_share(band: Complex, precoders: Complex) -> float:
    """Return the share of the strongest layers' energy that lies outside the precoders' span."""
    layers = min(precoders.shape[2], SHARED_LAYERS, band.shape[1])
    gains, left_vectors = strongest_eigen(band @ adjoint(band), layers)
    inside = adjoint(left_vectors) @ band @ np.linalg.qr(precoders)[0]
    return 1 - float(np.vdot(inside, inside).real / gains.sum())


def learn_errors(uplink: Case, feedback: Feedback) -> Errors:
    """Measure the error of each uplink track's last report, in the slot that it describes."""
    point = uplink.point
    tracks, slots = uplink.grid.shape[:2]
    reported = uplink.timing.held[
        slots * np.arange(tracks) + point.warm_up + point.report_period - 1
    ]
    described = np.minimum(reported + point.ahead, slots * np.arange(1, tracks + 1) - 1)
    shares = [
        _missed_share(band, _without_padding(precoders))
        for band, precoders in zip(
            uplink.bands[described], feedback.precoders[reported], strict=True
        )
    ]
    return Errors(_band_snrs_db(uplink)[reported], np.array(shares))


def _layer_gains(band: Complex, precoders: Complex, unit: float) -> Real:
    """Return each layer's `|H v|^2`, (subbands, rank), as the base station learns it.

    The mean over the band travels as a gain level, of which `unit` is level 16. The shape over the
    subbands comes free: NR has a subband CQI for it, and a refined report pays for it in its body.
    """
    beams = precoders / np.maximum(np.linalg.norm(precoders, axis=1, keepdims=True), 1e-30)
    gains = np.maximum((np.abs(band @ beams) ** 2).sum(axis=1), 1e-30)
    means = gains.mean(axis=0)
    reported = unit * gain_power(np.array([gain_level(mean / unit) for mean in means]))
    return gains * (reported / means)


def beliefs_of(case: Case, feedback: Feedback, errors: Errors) -> tuple[dict[int, Belief], float]:
    """Return what the base station makes of the reports in use, by sample, and the bits for gains.

    A model's own reports carry their errors in the model. For all others, `errors` gives them.
    """
    point = case.point
    held = case.timing.held.reshape(len(case.grid), -1)
    in_use = np.unique(held[:, point.warm_up : held.shape[1] - (point.delay or 0)]).tolist()
    if sent := feedback.sent:
        beliefs = {
            sample: belief_from_report(
                sent.model,
                sent.bodies[sample],
                float(sent.snrs_db[sample]),
                int(sent.gains[sample]),
            )
            for sample in in_use
        }
        return beliefs, mean_per_slot(case, GAIN_BITS)

    ranks = layer_counts(feedback.precoders)
    if point.link == "nr" and ranks.max() > MOST_LAYERS:
        raise InvalidInputError(
            f"method {point.method} sends up to {ranks.max()} layers, and the nr link carries "
            f"at most {MOST_LAYERS}; drop the method, or use the shannon link"
        )
    known_bands = (
        case.bands
        if feedback.estimates is None
        else np.reshape(feedback.estimates, case.bands.shape)
    )
    snrs_db = _band_snrs_db(case)[in_use]
    beliefs = {}
    for sample, snr_db, error in zip(in_use, snrs_db, errors.at(snrs_db), strict=True):
        band = known_bands[sample]
        precoders = _without_padding(feedback.precoders[sample])
        # Levels count from the energy of a channel that has the terminal's own long-term gain.
        unit = band[0].size * case.noise_variance / noise_variance(snr_db)
        gains = _layer_gains(band, precoders, unit) / case.noise_variance
        beliefs[sample] = belief_from_precoders(precoders, gains, error, point.link)
    return beliefs, mean_per_slot(case, GAIN_BITS * float(ranks[in_use].mean()))
