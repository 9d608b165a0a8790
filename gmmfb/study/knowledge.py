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
    """Measure the errors of a method's `feedback` on uplink channels."""
    shares = [
        _missed_share(band, _without_padding(precoders))
        for band, precoders in zip(uplink.bands, feedback.precoders, strict=True)
    ]
    return Errors(_band_snrs_db(uplink), np.array(shares))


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


def beliefs_of(case: Case, feedback: Feedback, errors: Errors) -> tuple[list[Belief], float]:
    """Return what the base station makes of each band's report, and the mean bits for gains.

    A model's own reports carry their errors in the model. For all others, `errors` gives them.
    """
    if sent := feedback.sent:
        reports = zip(sent.bodies, sent.snrs_db.tolist(), sent.gains.tolist(), strict=True)
        return [belief_from_report(sent.model, *report) for report in reports], GAIN_BITS

    ranks = layer_counts(feedback.precoders)
    if case.point.link == "nr" and ranks.max() > MOST_LAYERS:
        raise InvalidInputError(
            f"method {case.point.method} sends up to {ranks.max()} layers, and the nr link carries "
            f"at most {MOST_LAYERS}; drop the method, or use the shannon link"
        )
    known_bands = (
        case.bands
        if feedback.estimates is None
        else np.reshape(feedback.estimates, case.bands.shape)
    )
    snrs_db = _band_snrs_db(case)
    beliefs = []
    for band, padded, snr_db, error in zip(
        known_bands, feedback.precoders, snrs_db, errors.at(snrs_db), strict=True
    ):
        precoders = _without_padding(padded)
        # Levels count from the energy of a channel that has the terminal's own long-term gain.
        unit = band[0].size * case.noise_variance / noise_variance(snr_db)
        gains = _layer_gains(band, precoders, unit) / case.noise_variance
        beliefs.append(belief_from_precoders(precoders, gains, error, case.point.link))
    return beliefs, GAIN_BITS * float(ranks.mean())
