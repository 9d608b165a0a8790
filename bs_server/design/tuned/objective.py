"""What the tuned scheme maximises, and its gradient in closed form.

With `G = Y^H Y / n_rx` and `M_k = L_k L_k^H + noise I`, entry k scores
`s_k = b_k - T (tr(M_k^-1 G) + log det M_k)`. That is `T / n_rx` times the weighted log density of a
Gaussian with `C_rx = I`, so the best score is the most responsible component of an ordinary GMM.
"""

from typing import NamedTuple

import numpy as np

from common.gmm.kronecker import Gmm, KroneckerMixture, normalize_log, softmax
from common.mimo.hermitian import adjoint, flatten
from common.types import Complex, Real

# The cross-entropy's target favours entries within about 1/40 of the best nSE.
_TARGET_SHARPNESS = 40


class Parameters(NamedTuple):
    """The encoder's parameters, or the gradient with respect to them (real part + j imaginary).

    Attributes:
        beams: (n_tx, n_p): the pilots, before their columns are scaled to unit norm.
        factors: (entries, n_p, n_p): L.
        biases: (entries,): b.
        log_temperature: (1,): log T.
    """

    beams: Complex
    factors: Complex
    biases: Real
    log_temperature: Real

    @property
    def pilots(self) -> Complex:
        """(n_tx, n_p): the beams, with columns of norm 1."""
        return self.beams / np.linalg.norm(self.beams, axis=0)

    def as_gmm(self, n_rx: int) -> Gmm:
        """Return the GMM whose most responsible component has the best score."""
        log_weights = normalize_log(self.biases * n_rx / np.exp(self.log_temperature))
        covariances = (self.factors @ adjoint(self.factors)).conj()
        mixture = KroneckerMixture(log_weights[:, None], covariances, np.eye(n_rx)[None] + 0j)
        return Gmm(mixture, self.pilots, "pilot")


def objective_and_gradient(
    parameters: Parameters,
    channels: Complex,
    noise: Complex,
    noise_variance: float,
    table: Real,
    keep_alive: float,
    learn_pilots: bool = True,
) -> tuple[float, Parameters]:
    """Return `mean(softmax(s) . table)`, less `keep_alive` times a cross-entropy, and its gradient.

    The cross-entropy pulls `softmax(s)` towards the entries with high nSE. It gives a gradient to
    entries that the encoder has stopped choosing.

    Args:
        parameters: the encoder's.
        channels: (batch, n_rx, n_tx), with any subbands stacked as further rows. Their precision is
            that of the arithmetic on the batch.
        noise: (batch, n_rx, n_p), drawn from CN(0, 1).
        noise_variance: of the observations.
        table: (batch, entries): the nSE of each channel under each entry.
        keep_alive: the cross-entropy's weight.
        learn_pilots: without it, the pilots' gradient is left at zero.
    """
    batch, n_rx, n_tx = channels.shape
    complex_type = channels.dtype
    real_type = channels.real.dtype
    pilots = parameters.pilots
    factors = parameters.factors
    temperature = float(np.exp(parameters.log_temperature[0]))
    n_p = pilots.shape[1]

    # Observe, and score: (batch, entries). Flattened, tr(M^-1 G) is a dot product.
    rows = channels.reshape(-1, n_tx)
    observations = (rows @ pilots.astype(complex_type)).reshape(
        noise.shape
    ) + noise_variance**0.5 * noise
    grams = flatten(adjoint(observations) @ observations) / n_rx
    covariances = factors @ adjoint(factors) + noise_variance * np.eye(n_p)
    inverses = np.linalg.inv(covariances)
    flat_inverses = flatten(inverses.astype(complex_type))
    costs = grams @ flat_inverses.T + np.linalg.slogdet(covariances)[1].astype(real_type)
    scores = parameters.biases.astype(real_type) - temperature * costs

    shares = softmax(scores)
    target = softmax(_TARGET_SHARPNESS * table)
    expected_nse = np.vecdot(shares, table)
    value = expected_nse.mean() + keep_alive * np.vecdot(target, normalize_log(scores)).mean()

    # Backwards from here: `by_x` is the gradient with respect to x.
    by_score = (shares * (table - expected_nse[:, None]) + keep_alive * (target - shares)) / batch
    by_bias = by_score.sum(axis=0, dtype=float)
    # The cost's gradient with respect to M is M^-1 - M^-1 G M^-1. The factor T follows below.
    weighted_grams = (by_score.T @ grams).view(complex_type).reshape(factors.shape)
    by_covariance = inverses @ weighted_grams @ inverses - by_bias[:, None, None] * inverses

    by_beams = np.zeros_like(pilots)
    if learn_pilots:
        # Through G = Y^H Y / n_rx to Y, and through Y = H P + N to P.
        by_gram = (by_score @ flat_inverses).view(complex_type).reshape(batch, n_p, n_p)
        by_pilots = adjoint(adjoint((observations @ by_gram).reshape(-1, n_p)) @ rows)
        by_pilots = by_pilots * (-2 * temperature / n_rx)
        # Scaling a column to norm 1 removes the part along it.
        by_beams = by_pilots - pilots * np.vecdot(pilots.T, by_pilots.T).real
    return float(value), Parameters(
        beams=by_beams / np.linalg.norm(parameters.beams, axis=0),
        factors=2 * temperature * by_covariance @ factors,
        biases=by_bias,
        log_temperature=np.array([-temperature * np.vecdot(by_score, costs).sum(dtype=float)]),
    )
