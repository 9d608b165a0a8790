"""The GMM channel estimator: the responsibility-weighted sum of the components' LMMSE estimates."""

import numpy as np

from common.channels.grids import folded
from common.gmm.kronecker import KroneckerMixture, softmax
from common.gmm.scoring import Scorer
from common.parallel import blocks, parallel_map
from common.types import Complex


def estimate_gmm(
    mixture: KroneckerMixture, observations: Complex, pilots: Complex, noise_variance: float
) -> Complex:
    """`E[H | Y]` under a Kronecker mixture over channels.

    In the notation of `Scorer`, component (i, j) adds `W_j diag(b_j) (Z / D) (C_tx[i] P* U_i)^T`
    to its mean. The weighted sum over all components is again two matrix products.

    Args:
        observations: (..., n_rx, n_p). Each subband is estimated alone.
        pilots: (n_tx, n_p).

    Returns:
        (..., n_rx, n_tx), in the precision of the observations.
    """
    lead, observations = observations.shape[:-1], folded(observations)
    scorer = Scorer(mixture.through(pilots), noise_variance)
    precision = np.result_type(observations, np.complex64)
    n_rx, n_tx = mixture.n_rx, len(pilots)
    left = (scorer.rx_vectors * scorer.rx_values[:, None, :]).transpose(1, 0, 2).reshape(n_rx, -1)
    right = (mixture.tx_covariances @ pilots.conj() @ scorer.tx_vectors).swapaxes(1, 2)
    left, right = left.astype(precision), right.reshape(-1, n_tx).astype(precision)
    inverse = np.repeat(scorer.precisions, 2, axis=-1).reshape(scorer.k_rx, n_rx, -1)
    inverse = inverse.astype(left.real.dtype)
    estimates = np.empty((len(observations), n_rx, n_tx), precision)

    def fill(block: slice) -> None:
        rotated = scorer.rotate(observations[block])
        terms = rotated.view(inverse.dtype).reshape(-1, *inverse.shape) * inverse
        shares = softmax(scorer.score_rotated(rotated)).astype(inverse.dtype)
        shares = shares.reshape(-1, scorer.k_tx, scorer.k_rx).swapaxes(1, 2)
        terms *= np.repeat(shares, 2 * scorer.width, axis=2)[:, :, None, :]
        summed = left @ terms.view(precision).reshape(rotated.shape)
        estimates[block] = (summed.reshape(-1, len(right)) @ right).reshape(-1, n_rx, n_tx)
        if mixture.tx_means is not None and mixture.rx_means is not None:
            estimates[block] += mixture.rx_means.T @ shares @ mixture.tx_means

    parallel_map(fill, blocks(len(observations), 2**17 // inverse.size * 2))
    return estimates.reshape(*lead, n_tx)
