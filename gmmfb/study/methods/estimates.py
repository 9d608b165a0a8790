"""The channel estimates that several methods share."""

import threading

import numpy as np

from common.channels.grids import bands_of, evenly_spaced, stacked
from common.gmm.estimator import estimate_gmm
from common.gmm.full import FullMixture
from common.gmm.kronecker import KroneckerMixture
from common.gmm.two_stage import fit_kronecker
from common.mimo.pilots import dft_pilots, noise_variance, observe
from common.mimo.shrinkage import estimate_by_shrinkage
from common.parallel import blocks, parallel_map
from common.types import Complex
from gmmfb.study.case import Arrays, Case, Training
from gmmfb.study.data import digest_of
from gmmfb.study.methods import fits

# The wideband mixture: its most components on each side, and the bands that each one needs.
_TX_COMPONENTS = 32
_RX_COMPONENTS = 8
_BANDS_PER_COMPONENT = 50
_MOST_ROWS = 256  # Subbands times antennas. Larger covariances are slow, and cannot be learned.
_FITTED_BANDS = 4000
_JUDGED_TERMINALS = 300  # Or a fifth of them, if that is fewer.
_BLOCK = 64
_REMEMBERED = 3  # Sets of estimates that are kept for a sweep's next points.
_recent: dict[str, Complex] = {}
_recent_lock = threading.Lock()


def gmm_estimates(case: Case) -> Complex:
    """Estimate the case's `channels` with the point's mixture and pilots."""
    mixture = fits.mixture_of(case)
    if isinstance(mixture, FullMixture):
        return mixture.estimate(case.observe(), case.pilots, case.noise_variance)
    return estimate_gmm(mixture, case.observe(), case.pilots, case.noise_variance)


def _all_ports(training: Training) -> Complex:
    return dft_pilots(training.array, training.panel.n_tx, element_order=training.element_order)


def _estimate(prior: Arrays, observations: Complex, pilots: Complex, noise: float) -> Complex:
    """Estimate bands by the wideband GMM in `prior`, or by shrinkage if that is empty."""
    if prior:
        estimates = estimate_gmm(KroneckerMixture(**prior), stacked(observations), pilots, noise)
        return estimates.reshape(observations.shape)
    parts = [observations[block] for block in blocks(len(observations), _BLOCK)]
    return np.concatenate(
        parallel_map(lambda part: estimate_by_shrinkage(part, pilots, noise), parts)
    )


def _split(training: Training) -> tuple[Complex, Complex]:
    """Return bands to fit on, and those of other terminals to judge on."""
    grid = training.train_grid
    held_out = min(_JUDGED_TERMINALS, len(grid) // 5)
    others = bands_of(grid[held_out:])
    fitted = others[evenly_spaced(len(others), min(len(others), _FITTED_BANDS))]
    return fitted, grid[: max(held_out, 1), 0]


def fit_wideband_mixture(training: Training) -> Arrays:
    """Fit a Kronecker mixture whose receive side spans the subbands too, unless too large."""
    bands, _ = _split(training)
    tall = stacked(bands)
    rows = tall.shape[1]
    if rows > _MOST_ROWS:
        return {}
    supported = max(len(tall) // _BANDS_PER_COMPONENT, 1)
    k_tx = min(_TX_COMPONENTS, supported)
    k_rx = min(_RX_COMPONENTS, supported) if rows > 1 else 1
    mixture, _ = fit_kronecker(tall, k_tx, k_rx, np.random.default_rng(training.seed))
    return {name: value for name, value in vars(mixture).items() if value is not None}


def choose_estimator(training: Training, snr_db: float) -> Arrays:
    """Return the wideband mixture, or nothing for shrinkage: whichever errs less on the uplink."""
    mixture = training.fit(fit_wideband_mixture)
    _, bands = _split(training)
    pilots = _all_ports(training)
    observations = observe(bands, pilots, snr_db, np.random.default_rng(training.seed))

    def error(prior: Arrays) -> float:
        estimates = _estimate(prior, observations, pilots, noise_variance(snr_db))
        return float(np.linalg.norm(estimates - bands))

    return min(mixture, {}, key=error)


def shared_estimates(case: Case) -> Complex:
    """Estimate the case's `bands` from pilots on all ports, for NR's and refined reports."""
    prior = case.fit(choose_estimator, snr_db=case.point.snr_db)
    pilots = _all_ports(case)
    if case.bands.shape[1] != case.train_bands.shape[1]:
        prior = {}
    observations = case.observe_bands(pilots)
    key = digest_of(observations, pilots, np.array(case.noise_variance), *prior.values())
    with _recent_lock:  # A sweep's points ask for the same estimates, which take seconds.
        if key not in _recent:
            _recent[key] = _estimate(prior, observations, pilots, case.noise_variance)
            for old in list(_recent)[:-_REMEMBERED]:
                del _recent[old]
        return _recent[key]
