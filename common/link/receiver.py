"""The linear MMSE receiver: the SINR that it leaves on each layer.

For an effective channel `G = H V` in white noise of variance 1, the layers' error covariance is
`E = (I + G^H G)^-1`, and layer l has the SINR `1 / E[l, l] - 1`.
"""

import numpy as np

from common.lanes import kernel
from common.mimo.hermitian import adjoint
from common.mimo.small_matrices import whitening
from common.types import Complex, Real


@kernel
def _error_covariance(effective: Complex, errors: Complex) -> None:
    """Write E for one matrix G, (n_rx, layers), to `errors`."""
    n_rx, layers = effective.shape
    for row in range(layers):
        for column in range(row + 1):
            total = 0j
            for antenna in range(n_rx):
                total += (
                    np.conj(np.complex128(effective[antenna, row])) * effective[antenna, column]
                )
            errors[row, column] = total
            errors[column, row] = np.conj(total)
        errors[row, row] += 1

    # Invert in place, by Gauss and Jordan. The pivots of I + G^H G are real, and at least 1.
    for pivot in range(layers):
        reciprocal = 1 / max(errors[pivot, pivot].real, 1.0)
        errors[pivot, pivot] = 1
        for column in range(layers):
            errors[pivot, column] *= reciprocal
        for row in range(layers):
            if row != pivot:
                factor = errors[row, pivot]
                errors[row, pivot] = 0
                for column in range(layers):
                    errors[row, column] -= factor * errors[pivot, column]


@kernel
def _sinrs(effective: Complex, sinrs: Real) -> None:
    count, _, layers = effective.shape
    errors = np.empty((layers, layers), np.complex128)
    for matrix in range(count):
        _error_covariance(effective[matrix], errors)
        for layer in range(layers):
            sinrs[matrix, layer] = max(1 / max(errors[layer, layer].real, 1e-30) - 1, 0.0)


@kernel
def _gradients(effective: Complex, slopes: Real, gradients: Complex) -> None:
    count, n_rx, layers = effective.shape
    errors = np.empty((layers, layers), np.complex128)
    for matrix in range(count):
        _error_covariance(effective[matrix], errors)
        # The gradient is G E W E, with the slope over E[l, l]^2 on the diagonal of W.
        for layer in range(layers):
            weight = slopes[matrix, layer] / errors[layer, layer].real ** 2
            for antenna in range(n_rx):
                filtered = 0j
                for other in range(layers):
                    filtered += effective[matrix, antenna, other] * errors[other, layer]
                for column in range(layers):
                    gradients[matrix, antenna, column] += weight * filtered * errors[layer, column]


def _as_matrices(effective: Complex) -> Complex:
    return np.ascontiguousarray(effective, np.complex64).reshape(-1, *effective.shape[-2:])


def layer_sinrs(effective: Complex) -> Real:
    """Return the SINRs (..., layers) of effective channels (..., n_rx, layers) in unit noise.

    A column of zeros gets the SINR 0, and does not disturb the others.
    """
    matrices = _as_matrices(effective)
    sinrs = np.empty((len(matrices), effective.shape[-1]), np.float32)
    _sinrs(matrices, sinrs)
    return sinrs.reshape(*effective.shape[:-2], effective.shape[-1])


def sinr_gradient(effective: Complex, slopes: Real) -> Complex:
    """Return the gradient of `sum(slopes * layer_sinrs(G))` with respect to the conjugate of G."""
    matrices = _as_matrices(effective)
    gradients = np.zeros_like(matrices)
    _gradients(
        matrices, np.ascontiguousarray(slopes, np.float32).reshape(len(matrices), -1), gradients
    )
    return gradients.reshape(effective.shape)


def behind_interference(channels: Complex, precoders: Complex) -> Complex:
    """Return the effective channels of terminals that are served together, in white unit noise.

    Each receiver knows the covariance of the others' streams, and whitens it.

    Args:
        channels: (terminals, subbands, n_rx, n_tx), in noise of variance 1.
        precoders: (terminals, subbands, n_tx, layers), padded with zero columns.

    Returns:
        (terminals, subbands, n_rx, layers).
    """
    terminals, subbands, n_rx, n_tx = channels.shape
    if terminals == 1:
        return channels @ precoders
    # What terminal u hears of terminal v's streams: (subbands, u, n_rx, v, layers).
    rows = channels.swapaxes(0, 1).reshape(subbands, -1, n_tx)
    received = rows @ precoders.transpose(1, 2, 0, 3).reshape(subbands, n_tx, -1)
    received = received.reshape(subbands, terminals, n_rx, terminals, -1).astype(complex)
    own = np.arange(terminals)
    wanted = received[:, own, :, own]
    received[:, own, :, own] = 0
    others = received.reshape(subbands, terminals, n_rx, -1)
    return whitening(others @ adjoint(others) + np.eye(n_rx)).swapaxes(0, 1) @ wanted
