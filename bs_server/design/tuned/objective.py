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
        return self.beams / np.linalg.norm(self.beams, axis=0)

    def as_gmm(self, n_rx: int) -> Gmm:
        """The GMM whose most responsible component has the best score."""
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
    """`mean(softmax(s) . table)`, less `keep_alive` times a cross-entropy, and its gradient.

    The cross-entropy pulls `softmax(s)` towards the entries with high nSE. It gives a gradient to
    entries that the encoder has stopped choosing.

    Args:
        channels: (batch, n_rx, n_tx), with any subbands stacked as further rows. Their precision
            is that of the arithmetic on the batch.
        noise: (batch, n_rx, n_p), drawn from CN(0, 1).
        table: (batch, entries): the nSE of each channel under each entry.
    """
    batch, n_rx, n_tx = channels.shape
    precision, real = channels.dtype, channels.real.dtype
    pilots, factors = parameters.pilots, parameters.factors
    temperature, width = float(np.exp(parameters.log_temperature[0])), pilots.shape[1]

    rows = channels.reshape(-1, n_tx)
    seen = (rows @ pilots.astype(precision)).reshape(noise.shape) + noise_variance**0.5 * noise
    grams = flatten(adjoint(seen) @ seen) / n_rx
    covariances = factors @ adjoint(factors) + noise_variance * np.eye(width)
    inverses = np.linalg.inv(covariances)
    linear = flatten(inverses.astype(precision))
    costs = grams @ linear.T + np.linalg.slogdet(covariances)[1].astype(real)
    scores = parameters.biases.astype(real) - temperature * costs

    shares, target = softmax(scores), softmax(_TARGET_SHARPNESS * table)
    gains = np.vecdot(shares, table)
    value = gains.mean() + keep_alive * np.vecdot(target, normalize_log(scores)).mean()
    by_score = (shares * (table - gains[:, None]) + keep_alive * (target - shares)) / batch

    by_bias = by_score.sum(axis=0, dtype=float)
    weighted = (by_score.T @ grams).view(precision).reshape(factors.shape)
    by_covariance = inverses @ weighted @ inverses - by_bias[:, None, None] * inverses
    tangent = np.zeros_like(pilots)
    if learn_pilots:
        by_gram = (by_score @ linear).view(precision).reshape(batch, width, width)
        by_pilots = adjoint(adjoint((seen @ by_gram).reshape(-1, width)) @ rows)
        by_pilots = by_pilots * (-2 * temperature / n_rx)
        tangent = by_pilots - pilots * np.vecdot(pilots.T, by_pilots.T).real
    return float(value), Parameters(
        beams=tangent / np.linalg.norm(parameters.beams, axis=0),
        factors=2 * temperature * by_covariance @ factors,
        biases=by_bias,
        log_temperature=np.array([-temperature * np.vecdot(by_score, costs).sum(dtype=float)]),
    )
