"""The GMM channel estimator: the responsibility-weighted sum of the components' LMMSE estimates."""

import numpy as np

from common.channels.grids import folded
from common.gmm.kronecker import KroneckerMixture, softmax
from common.gmm.scoring import Scorer
from common.parallel import blocks, parallel_map
from common.types import Complex

_BLOCK_ELEMENTS = 2**17  # So that a block's terms stay in the cache.


def estimate_gmm(
    mixture: KroneckerMixture, observations: Complex, pilots: Complex, noise_variance: float
) -> Complex:
    """Estimate channels as `E[H | Y]` under a Kronecker mixture.

    See equations (7), (9) of Turan et al.

    In the notation of `Scorer`, component (i, j) adds `W_j diag(b_j) (Z / D) (C_tx[i] P* U_i)^T` to
    its mean. The weighted sum over all components is again two matrix products.

    Args:
        mixture: over channels, such as `model.gmm.mixture` of the `gmm` scheme.
        observations: `Y = H @ pilots + N`, (..., n_rx, n_p). Each subband is estimated alone.
        pilots: (n_tx, n_p).
        noise_variance: of each element of N, where channels have mean |h|^2 = 1.

    Returns:
        (..., n_rx, n_tx), in the precision of the observations.
    """
    leading_shape = observations.shape[:-1]
    observations = folded(observations)
    scorer = Scorer(mixture.through(pilots), noise_variance)
    precision = np.result_type(observations, np.complex64)
    n_rx = mixture.n_rx
    n_tx = len(pilots)

    # All W_j diag(b_j) side by side, (n_rx, k_rx * n_rx).
    left = (scorer.rx_vectors * scorer.rx_values[:, None, :]).transpose(1, 0, 2).reshape(n_rx, -1)
    left = left.astype(precision)
    # All (C_tx[i] P* U_i)^T on top of each other, (k_tx * n_p, n_tx).
    right = (mixture.tx_covariances @ pilots.conj() @ scorer.tx_vectors).swapaxes(1, 2)
    right = right.reshape(-1, n_tx).astype(precision)
    # 1 / D for the real and the imaginary part, (k_rx, n_rx, k_tx * n_p * 2).
    inverse = np.repeat(scorer.precisions, 2, axis=-1).reshape(scorer.k_rx, n_rx, -1)
    inverse = inverse.astype(left.real.dtype)
    estimates = np.empty((len(observations), n_rx, n_tx), precision)

    def fill(block: slice) -> None:
        # Z / D of every component, weighted by its responsibility.
        rotated = scorer.rotate(observations[block])
        terms = rotated.view(inverse.dtype).reshape(-1, *inverse.shape) * inverse
        shares = softmax(scorer.score_rotated(rotated)).astype(inverse.dtype)
        shares = shares.reshape(-1, scorer.k_tx, scorer.k_rx).swapaxes(1, 2)
        terms *= np.repeat(shares, 2 * scorer.width, axis=2)[:, :, None, :]

        # The left product sums over j, and the right one over i.
        summed = left @ terms.view(precision).reshape(rotated.shape)
        estimates[block] = (summed.reshape(-1, len(right)) @ right).reshape(-1, n_rx, n_tx)
        if mixture.tx_means is not None and mixture.rx_means is not None:
            estimates[block] += mixture.rx_means.T @ shares @ mixture.tx_means

    parallel_map(fill, blocks(len(observations), 2 * (_BLOCK_ELEMENTS // inverse.size)))
    return estimates.reshape(*leading_shape, n_tx)
