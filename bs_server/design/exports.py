"""Models and precoders as files for other programs, above all MATLAB and Octave."""

from typing import Any, BinaryIO, Literal

import numpy as np

from bs_server.design.model import FeedbackModel
from common.mimo.hermitian import adjoint


def gmm_arrays(model: FeedbackModel) -> dict[str, Any]:
    """Return the GMM with its pilots applied and its covariances decomposed, components last."""
    mixture = model.gmm.observed()
    arrays: dict[str, Any] = {
        "model": model.gmm.model,
        "bits": float(model.gmm.bits),
        "link": model.link,
        "snr_db": np.array(model.snr_db),
        "pilots": model.gmm.pilots,
        "log_weights": mixture.log_weights,
    }
    if model.description.median_snr_db is not None:
        arrays["median_snr_db"] = model.description.median_snr_db
    for side, covariances in (("tx", mixture.tx_covariances), ("rx", mixture.rx_covariances)):
        values, vectors = np.linalg.eigh(covariances)
        arrays[f"{side}_covariances"] = np.moveaxis(covariances, 0, -1)
        arrays[f"{side}_vectors"] = np.moveaxis(vectors, 0, -1)
        arrays[f"{side}_values"] = np.maximum(values, 0).T
    return arrays


def codebook_arrays(model: FeedbackModel) -> dict[str, Any]:
    """Return the transmit covariances `Q`, their factors `V` and their `ranks`, beside the GMM."""
    factors = model.codebooks.astype(complex)
    ranks = np.count_nonzero(factors.any(axis=-2), axis=-1).astype(float)
    return gmm_arrays(model) | {"Q": factors @ adjoint(factors), "V": factors, "ranks": ranks}


def write_arrays(file: BinaryIO, arrays: dict[str, Any], kind: Literal["npz", "mat"]) -> None:
    """Write named arrays as a .npz or a MAT file."""
    if kind == "npz":
        np.savez(file, **arrays)
    else:
        import scipy.io

        scipy.io.savemat(file, arrays)
