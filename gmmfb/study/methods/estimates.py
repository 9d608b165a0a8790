"""The channel estimates that several methods share."""

import threading

import numpy as np

from common.channels.grids import evenly_spaced, stacked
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

_COMPONENTS, _FITTED, _JUDGED, _MOST_ROWS = (32, 8), 4000, 300, 256
_REMEMBERED = 3
_recent: dict[str, Complex] = {}
_recent_lock = threading.Lock()


def gmm_estimates(case: Case) -> Complex:
    """The GMM estimator's `channels`, from the point's mixture and pilots."""
    mixture = fits.mixture_of(case)
    if isinstance(mixture, FullMixture):
        return mixture.estimate(case.observe(), case.pilots, case.noise_variance)
    return estimate_gmm(mixture, case.observe(), case.pilots, case.noise_variance)


def _all_ports(training: Training) -> Complex:
    return dft_pilots(training.array, training.panel.n_tx, element_order=training.element_order)


def _estimate(prior: Arrays, observations: Complex, pilots: Complex, noise: float) -> Complex:
    """By the wideband GMM in `prior`, or by shrinkage if that is empty."""
    if prior:
        return estimate_gmm(
            KroneckerMixture(**prior), stacked(observations), pilots, noise
        ).reshape(observations.shape)
    parts = (observations[block] for block in blocks(len(observations), 64))
    return np.concatenate(
        parallel_map(lambda part: estimate_by_shrinkage(part, pilots, noise), parts)
    )


def _split(training: Training) -> tuple[Complex, Complex]:
    """Bands to fit on, and those of other terminals to judge on."""
    grid = training.train_grid
    aside = min(_JUDGED, len(grid) // 5)
    rest = grid[aside:].reshape(-1, *grid.shape[2:])
    return rest[evenly_spaced(len(rest), min(len(rest), _FITTED))], grid[: max(aside, 1), 0]


def fit_wideband_mixture(training: Training) -> Arrays:
    """A Kronecker mixture whose receive side spans the subbands too."""
    tall = stacked(_split(training)[0])
    if tall.shape[1] > _MOST_ROWS:
        return {}
    k_tx, k_rx = (max(min(count, len(tall) // 50), 1) for count in _COMPONENTS)
    mixture = fit_kronecker(
        tall, k_tx, k_rx if tall.shape[1] > 1 else 1, np.random.default_rng(training.seed)
    )[0]
    return {name: value for name, value in vars(mixture).items() if value is not None}


def choose_estimator(training: Training, snr_db: float) -> Arrays:
    """The prior, or none, that gives the smaller error on held-out uplink channels."""
    prior, bands, pilots = (
        training.fit(fit_wideband_mixture),
        _split(training)[1],
        _all_ports(training),
    )
    seen, noise = (
        observe(bands, pilots, snr_db, np.random.default_rng(training.seed)),
        noise_variance(snr_db),
    )
    return min(
        prior,
        {},
        key=lambda one: float(np.linalg.norm(_estimate(one, seen, pilots, noise) - bands)),
    )


def shared_estimates(case: Case) -> Complex:
    """What every `-y` method of NR and `refined` starts from: `bands`, from pilots on all ports."""
    prior, pilots = case.fit(choose_estimator, snr_db=case.point.snr_db), _all_ports(case)
    if case.bands.shape[1] != case.train_bands.shape[1]:
        prior = {}
    seen = case.observe_bands(pilots)
    key = digest_of(seen, pilots, np.array(case.noise_variance), *prior.values())
    with _recent_lock:  # A sweep's points ask for the same estimates, which take seconds.
        if key not in _recent:
            _recent[key] = _estimate(prior, seen, pilots, case.noise_variance)
            for old in list(_recent)[:-_REMEMBERED]:
                del _recent[old]
        return _recent[key]
