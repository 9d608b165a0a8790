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
from gmmfb.study.registry import method


def _reports(case: Case) -> Feedback:
    """Under the point's scheme."""
    point = case.point
    pilot_set = "learned" if point.scheme == "tuned" else point.pilot_set
    return plain_reports(case, model_of(case, point.scheme, pilot_set))


def _from_indices(case: Case, how: JointMethod) -> Feedback:
    sent, point = _reports(case).sent, case.point
    assert sent is not None
    groups = (sent.bodies[group] for group in blocks(len(sent.bodies), point.terminals))
    joint = [joint_precoders(sent.model, own, point.snr_db, how).precoders for own in groups]
    return Feedback(np.array(joint), point.bits)


@method("mu-wmmse", "WMMSE from indices", multi_user=True)
def wmmse(case: Case) -> Feedback:
    return _from_indices(case, "wmmse")


@method("mu-rci", "Inversion from indices", multi_user=True)
def inversion(case: Case) -> Feedback:
    return _from_indices(case, "rci")


@method("mu-turns", "Taking turns", multi_user=True)
def turns(case: Case) -> Feedback:
    """One time slot per terminal, in which it has all the power and its own entry."""
    entries, count = _reports(case).precoders, case.point.terminals
    slots = np.eye(count, dtype=np.float32)[:, None, :, None, None]
    return Feedback(slots * entries.reshape(-1, count, *entries.shape[1:]), case.point.bits)


def beam_codebook(panel: Panel, bits: int) -> Complex:
    """(n_tx, 2^bits): a DFT grid. Each bit doubles the axis that is sampled most coarsely."""
    counts, axes = [1, 1, 1], [axis for axis in (1, 2, 0) if panel.shape[axis] > 1] or [1]
    for _ in range(bits):
        counts[min(axes, key=lambda axis: counts[axis] / panel.shape[axis])] *= 2
    return beam_grid(panel, counts)


@method("mu-conventional", "Estimate, DFT beam, inversion", multi_user=True)
def conventional(case: Case) -> Feedback:
    """Each terminal reports the beam that is strongest on its GMM channel estimate."""
    beams, estimates = beam_codebook(case.panel, case.point.bits), gmm_estimates(case)
    chosen = np.linalg.norm(stacked(estimates.reshape(case.bands.shape)) @ beams, axis=1).argmax(
        axis=1
    )
    directions = beams.T[chosen].reshape(-1, case.point.terminals, len(beams), 1)
    # The base station knows no more of a channel's strength than the cell's mean beam gain.
    sample = case.train[:: 1 + len(case.train) // 2000]
    gain = np.mean(np.linalg.norm(sample @ beams, axis=1).max(axis=1) ** 2) / case.noise_variance
    joint = [regularised_inversion(own, gain * own @ adjoint(own)) for own in directions]
    return Feedback(np.array(joint), case.point.bits)


@method("mu-perfect", "WMMSE, perfect CSI", multi_user=True)
def perfect(case: Case) -> Complex:
    count = case.point.terminals
    groups = case.bands.reshape(-1, count, *case.bands.shape[1:])
    levels = [case.point.snr_db] * count
    return np.array([precoders_for([*own], range(count), levels).precoders for own in groups])
