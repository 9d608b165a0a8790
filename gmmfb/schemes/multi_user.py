"""The multi-user methods. Each returns precoders (groups, terminals, n_tx, streams)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bs_server.design.model import FeedbackModel
from bs_server.design.multi_user import (
    JointMethod,
    joint_precoders,
    precoders_for,
    regularised_inversion,
)
from common.channels.grids import stacked
from common.mimo.antennas import Panel, beam_grid
from common.mimo.hermitian import adjoint
from common.parallel import blocks
from common.types import Complex, Real
from gmmfb.fitting import fits
from gmmfb.schemes.case import Case, Feedback, Function
from gmmfb.schemes.registry import Method, Style
from mt_client.reporter import Reporter

_GAIN_SAMPLES = 2000


def _of_each(case: Case, function: Callable[[Case], Complex]) -> Complex:
    """Return a value for each terminal. Near and far ones each work at their own SNR."""
    if case.own_snrs_db is None:
        return function(case)
    terminals, _, parts = zip(*case.by_snr(), strict=True)
    values = np.concatenate([function(part) for part in parts])
    case.pilots_seen = parts[0].pilots_seen
    return values[np.argsort(np.concatenate(terminals))]


def _snrs_db(case: Case) -> Real:
    own = case.own_snrs_db
    return np.full(len(case.bands), case.point.snr_db) if own is None else own


def _reports(case: Case) -> tuple[FeedbackModel, list[int]]:
    """Return the model of the point's scheme, and the index that each terminal sends."""
    point = case.point
    pilot_set = "learned" if point.scheme == "tuned" else point.pilot_set
    model = fits.model_of(case._context.training, point.scheme, pilot_set)

    def indices(part: Case) -> Complex:
        return Reporter(model.gmm, part.point.snr_db).indices(part.observe_bands(model.gmm.pilots))

    return model, _of_each(case, indices).tolist()


def _from_indices(joint_method: JointMethod, case: Case) -> Feedback:
    """Design joint precoders from the indices."""
    model, indices = _reports(case)
    snrs_db = _snrs_db(case).tolist()
    joint = [
        joint_precoders(model, indices[group], snrs_db[group], joint_method).precoders
        for group in blocks(len(indices), case.point.terminals)
    ]
    return Feedback(np.array(joint), case.point.bits)


def _turns(case: Case) -> Feedback:
    """Give each terminal one time slot, with all the power and its own entry."""
    model, indices = _reports(case)
    pairs = zip(indices, _snrs_db(case).tolist(), strict=True)
    entries = np.array([model.codebook(snr_db)[index] for index, snr_db in pairs])
    count = case.point.terminals
    slots = np.eye(count, dtype=np.float32)[:, None, :, None, None]
    return Feedback(slots * entries.reshape(-1, count, *entries.shape[1:]), case.point.bits)


def beam_codebook(panel: Panel, bits: int) -> Complex:
    """Return a DFT grid (n_tx, 2^bits). Each bit doubles the axis that is sampled most coarsely."""
    polarisation, horizontal, vertical = range(3)  # The axes of `panel.shape`.
    axes = [axis for axis in (horizontal, vertical, polarisation) if panel.shape[axis] > 1]
    counts = [1, 1, 1]
    for _ in range(bits):
        coarsest = min(axes or [horizontal], key=lambda axis: counts[axis] / panel.shape[axis])
        counts[coarsest] *= 2
    return beam_grid(panel, counts)


def _conventional(case: Case) -> Feedback:
    """Invert the DFT beams that are strongest on the terminals' GMM channel estimates."""
    beams = beam_codebook(case.panel, case.point.bits)
    mixture = fits.mixture_of(case._context.training)

    def strongest_beams(part: Case) -> Complex:
        estimates = fits.mixture_estimates(
            mixture, part.observe(), case.pilots, part.noise_variance
        )
        estimates = estimates.reshape(part.bands.shape)
        return beams.T[np.linalg.norm(stacked(estimates) @ beams, axis=1).argmax(axis=1), :, None]

    reported = _of_each(case, strongest_beams)
    groups = reported.reshape(-1, case.point.terminals, case.panel.n_tx, 1)

    # The base station knows no more of a channel's strength than its SNR and the mean beam gain.
    sample = case.train[:: 1 + len(case.train) // _GAIN_SAMPLES]
    beam_gain = np.mean(np.linalg.norm(sample @ beams, axis=1).max(axis=1) ** 2)
    gains = (beam_gain * 10 ** (_snrs_db(case) / 10)).reshape(*groups.shape[:2], 1, 1)
    joint = map(regularised_inversion, groups, gains * groups @ adjoint(groups))
    return Feedback(np.array(list(joint)), case.point.bits)


def _perfect(case: Case) -> Complex:
    """Design joint precoders from the true channels by WMMSE."""
    count = case.point.terminals
    groups = case.bands.reshape(-1, count, *case.bands.shape[1:])
    snrs = [case.point.snr_db] * count
    return np.array([precoders_for([*group], range(count), snrs).precoders for group in groups])


def _method(
    label: str, function: Function, colour: str, marker: str, uses: tuple[str, ...]
) -> Method:
    style = Style(colour, marker)
    return Method(label, function=function, style=style, uses=uses, is_multi_user=True)


_OF_INDICES = ("bits", "pilots", "pilot_set", "scheme")
_OF_BEAMS = ("bits", "pilots", "pilot_set", "mixture")
_WMMSE = partial(_from_indices, "wmmse")
_RCI = partial(_from_indices, "rci")
METHODS = {
    "mu-wmmse": _method("WMMSE from indices", _WMMSE, "red", "o", _OF_INDICES),
    "mu-rci": _method("Inversion from indices", _RCI, "orange", "D", _OF_INDICES),
    "mu-turns": _method("Taking turns", _turns, "green", "^", _OF_INDICES),
    "mu-conventional": _method(
        "Estimate, DFT beam, inversion", _conventional, "blue", "s", _OF_BEAMS
    ),
    "mu-perfect": _method("WMMSE, perfect CSI", _perfect, "black", "+", ()),
}
