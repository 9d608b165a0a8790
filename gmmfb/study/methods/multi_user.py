"""The multi-user methods. Each returns precoders (groups, terminals, n_tx, streams)."""

import numpy as np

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
from common.types import Complex
from gmmfb.study.case import Case, Feedback
from gmmfb.study.methods.estimates import gmm_estimates
from gmmfb.study.methods.schemes import model_of, plain_reports
from gmmfb.study.outputs import single_user_feedback
from gmmfb.study.registry import method

_GAIN_SAMPLES = 2000


def _reports(case: Case) -> Feedback:
    """Return the terminals' plain reports, under the point's scheme."""
    point = case.point
    pilot_set = "learned" if point.scheme == "tuned" else point.pilot_set
    model = model_of(case, point.scheme, pilot_set)
    return single_user_feedback(case, lambda part: plain_reports(part, model))


def _from_indices(case: Case, joint_method: JointMethod) -> Feedback:
    sent = _reports(case).sent
    assert sent is not None
    joint = [
        joint_precoders(
            sent.model, sent.bodies[group], sent.snrs_db[group].tolist(), joint_method
        ).precoders
        for group in blocks(len(sent.bodies), case.point.terminals)
    ]
    return Feedback(np.array(joint), case.point.bits)


@method("mu-wmmse", "WMMSE from indices", multi_user=True)
def wmmse(case: Case) -> Feedback:
    """Design joint precoders from the indices by WMMSE."""
    return _from_indices(case, "wmmse")


@method("mu-rci", "Inversion from indices", multi_user=True)
def inversion(case: Case) -> Feedback:
    """Design joint precoders from the indices by regularised inversion."""
    return _from_indices(case, "rci")


@method("mu-turns", "Taking turns", multi_user=True)
def turns(case: Case) -> Feedback:
    """Give each terminal one time slot, with all the power and its own entry."""
    entries = _reports(case).precoders[:, 0]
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


@method("mu-conventional", "Estimate, DFT beam, inversion", multi_user=True)
def conventional(case: Case) -> Feedback:
    """Invert the DFT beams that are strongest on the terminals' GMM channel estimates."""
    beams = beam_codebook(case.panel, case.point.bits)

    def strongest_beams(part: Case) -> Complex:
        estimates = gmm_estimates(part).reshape(part.bands.shape)
        return beams.T[np.linalg.norm(stacked(estimates) @ beams, axis=1).argmax(axis=1), :, None]

    reported = single_user_feedback(case, strongest_beams).precoders
    groups = reported.reshape(-1, case.point.terminals, case.panel.n_tx, 1)

    # The base station knows no more of a channel's strength than its SNR and the mean beam gain.
    sample = case.train[:: 1 + len(case.train) // _GAIN_SAMPLES]
    beam_gain = np.mean(np.linalg.norm(sample @ beams, axis=1).max(axis=1) ** 2)
    snrs_db = case.point.snr_db if case.own_snrs_db is None else case.own_snrs_db
    gains = np.broadcast_to(beam_gain * 10 ** (snrs_db / 10), len(reported)).reshape(
        *groups.shape[:2], 1, 1
    )
    joint = map(regularised_inversion, groups, gains * groups @ adjoint(groups))
    return Feedback(np.array(list(joint)), case.point.bits)


@method("mu-perfect", "WMMSE, perfect CSI", multi_user=True)
def perfect(case: Case) -> Complex:
    """Design joint precoders from the true channels by WMMSE."""
    count = case.point.terminals
    groups = case.bands.reshape(-1, count, *case.bands.shape[1:])
    snrs = [case.point.snr_db] * count
    return np.array([precoders_for([*group], range(count), snrs).precoders for group in groups])
