"""What feedback is measured between: perfect knowledge, and none."""

import numpy as np

from common.mimo.hermitian import adjoint
from common.mimo.rates import water_filling
from common.types import Complex
from gmmfb.study.case import Case, Feedback
from gmmfb.study.methods import fits
from gmmfb.study.registry import method


@method("water-filling", "Water-filling")
def water_filled(case: Case) -> Complex:
    """Water-fill on the true channel's singular vectors, which gives the capacity."""
    _, values, rows = np.linalg.svd(case.channels.astype(complex), full_matrices=False)
    return adjoint(rows) * np.sqrt(water_filling(values**2, case.noise_variance))[:, None, :]


@method("eigenspace", "Uniform on eigenvectors")
def eigenspace(case: Case) -> Complex:
    """Spread the power evenly over the true channel's row space."""
    basis = np.linalg.qr(adjoint(case.channels))[0]  # Any basis of the space gives the same Q.
    return basis / basis.shape[2] ** 0.5


@method("uniform", "Uniform power")
def uniform(case: Case) -> Feedback:
    """Spread the power evenly over the antennas."""
    return Feedback(np.eye(case.panel.n_tx) / case.panel.n_tx**0.5, bits=0, pilots=0)


@method("no-feedback", "No feedback")
def no_feedback(case: Case) -> Feedback:
    """Use the one precoder that is best for the whole cell."""
    entry = case.fit(fits.fit_single_entry, snr_db=case.point.snr_db)["entry"]
    return Feedback(entry, bits=0, pilots=0)
