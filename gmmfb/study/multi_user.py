"""The multi-user methods. Each returns precoders (groups, terminals, n_tx, streams)."""

import numpy as np

from bs_server.design.model import FeedbackModel
from bs_server.design.multi_user import (
    JointMethod,
    joint_precoders,
    precoders_for,
    regularised_inversion,
)
from common.mimo.antennas import dft_beams
from common.mimo.hermitian import adjoint
from common.types import Complex, Integers
from gmmfb.study import fits, single_user
from gmmfb.study.case import Case
from gmmfb.study.registry import method


def _reports(case: Case) -> tuple[FeedbackModel, Integers]:
    """The model of the point's scheme, and the indices (groups, terminals)."""
    point = case.point
    pilot_set = "learned" if point.scheme == "tuned" else point.pilot_set
    model = FeedbackModel.from_arrays(fits.model_arrays(case, point.scheme, pilot_set))
    return model, single_user.indices_under(model, case).reshape(-1, point.terminals)


def _from_indices(case: Case, how: JointMethod) -> Complex:
    model, indices = _reports(case)
    groups = indices.tolist()
    return np.array(
        [joint_precoders(model, own, case.point.snr_db, how).precoders for own in groups]
    )


@method("mu-wmmse", "WMMSE from indices", multi_user=True)
def wmmse(case: Case) -> Complex:
    return _from_indices(case, "wmmse")


@method("mu-rci", "Inversion from indices", multi_user=True)
def inversion(case: Case) -> Complex:
    return _from_indices(case, "rci")


@method("mu-turns", "Taking turns", multi_user=True)
def turns(case: Case) -> Complex:
    """One time slot per terminal, in which it has all the power and its own entry."""
    model, indices = _reports(case)
    slots = np.eye(case.point.terminals, dtype=np.float32)
    return slots[:, None, :, None, None] * model.codebook()[indices]


def beam_codebook(array: tuple[int, int], bits: int) -> Complex:
    """(n_tx, 2^bits): a 2-D DFT grid. Each bit doubles the axis that is sampled more coarsely."""
    counts = [1, 1]
    for _ in range(bits):
        vertical = array[1] > 1 and (array[0] == 1 or counts[1] / array[1] < counts[0] / array[0])
        counts[vertical] *= 2
    return np.kron(*(dft_beams(*side) for side in zip(array, counts, strict=True)))


@method("mu-conventional", "Estimate, DFT beam, inversion", multi_user=True)
def conventional(case: Case) -> Complex:
    """Each terminal reports the beam that is strongest on its GMM channel estimate."""
    beams = beam_codebook(case.array, case.point.bits)
    chosen = np.linalg.norm(single_user.gmm_estimates(case) @ beams, axis=1).argmax(axis=1)
    directions = beams.T[chosen].reshape(-1, case.point.terminals, len(beams), 1)
    # The base station knows no more of a channel's strength than the cell's mean beam gain.
    sample = case.train[:: 1 + len(case.train) // 2000]
    gain = np.mean(np.linalg.norm(sample @ beams, axis=1).max(axis=1) ** 2) / case.noise_variance
    return np.array([regularised_inversion(own, gain * own @ adjoint(own)) for own in directions])


@method("mu-perfect", "WMMSE, perfect CSI", multi_user=True)
def perfect(case: Case) -> Complex:
    count = case.point.terminals
    groups = case.channels.reshape(-1, count, 1, *case.channels.shape[1:])
    levels = [case.point.snr_db] * count
    return np.array([precoders_for([*own], range(count), levels).precoders for own in groups])
