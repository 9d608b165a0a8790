"""What feedback is measured between: perfect knowledge, and none."""

import numpy as np

from common.link.merit import expected_rates
from common.link.names import MOST_LAYERS
from common.mimo.hermitian import adjoint
from common.mimo.rates import water_filling
from common.types import Complex
from gmmfb.study.case import Case, Feedback
from gmmfb.study.methods import fits
from gmmfb.study.registry import method


def _best_linear(case: Case) -> Complex:
    """Give equal power to as many of each band's singular vectors as give most throughput."""
    _, _, rows = np.linalg.svd(case.bands, full_matrices=False)
    beams = adjoint(rows)[..., :MOST_LAYERS]
    effective = case.bands @ beams / case.noise_variance**0.5
    ranks = np.arange(1, beams.shape[-1] + 1)
    rates = [expected_rates(effective[..., :rank] / rank**0.5, "nr") for rank in ranks]
    best_ranks = ranks[np.argmax(rates, axis=0), None, None, None]
    return np.where(ranks <= best_ranks, beams / best_ranks**0.5, 0)


@method("water-filling", "Water-filling")
def water_filled(case: Case) -> Complex:
    """Use the true channel's singular vectors: water-filled, or NR's best rank of them."""
    if case.point.link == "nr":
        return _best_linear(case)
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
    entry = case.fit(fits.fit_single_entry, snr_db=case.design_snr_db, link=case.point.link)[
        "entry"
    ]
    return Feedback(entry, bits=0, pilots=0)
