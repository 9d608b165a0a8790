"""The Gaussian mixture that a terminal holds."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from common.errors import InvalidInputError
from common.types import Complex, Real

_LOWEST_LOG_SHARE = -40  # Smaller shares would be subnormal, where arithmetic is many times slower.


@dataclass(frozen=True, eq=False)
class KroneckerMixture:
    """A mixture over (n_rx, d) matrices X, whose components share their factors.

    Component (i, j) has index `i * k_rx + j`, covariance `Cov(vec X) = kron(C_tx[i], C_rx[j])`
    and mean `outer(rx_means[j], tx_means[i])`.

    Attributes:
        log_weights: (k_tx, k_rx): the natural logarithms of the components' weights.
        tx_covariances: (k_tx, d, d).
        rx_covariances: (k_rx, n_rx, n_rx).
        tx_means: (k_tx, d), or None for zero means.
        rx_means: (k_rx, n_rx), or None for zero means.
    """

    log_weights: Real
    tx_covariances: Complex
    rx_covariances: Complex
    tx_means: Complex | None = None
    rx_means: Complex | None = None

    @property
    def components(self) -> int:
        """The number of components, k_tx k_rx."""
        return self.log_weights.size

    @property
    def n_rx(self) -> int:
        """The number of rows of X, which are the terminal's antennas."""
        return self.rx_covariances.shape[-1]

    @property
    def covariance_parameters(self) -> int:
        """The number of distinct covariance entries, d (d + 1) / 2 for each matrix."""
        k_tx, k_rx = self.log_weights.shape
        return kronecker_parameters(k_tx, k_rx, self.tx_covariances.shape[-1], self.n_rx)

    def through(self, pilots: Complex) -> "KroneckerMixture":
        """Apply pilots to the mixture.

        Args:
            pilots: (d, n_p).

        Returns:
            The mixture of `X @ pilots`, over (n_rx, n_p) matrices.
        """
        if len(pilots) != self.tx_covariances.shape[-1]:
            raise InvalidInputError(
                f"pilots for {len(pilots)} antennas do not fit a mixture over "
                f"{self.tx_covariances.shape[-1]}; use the pilots that came with the model"
            )
        pilots = pilots.astype(complex)
        return replace(
            self,
            tx_covariances=pilots.T @ self.tx_covariances @ pilots.conj(),
            tx_means=None if self.tx_means is None else self.tx_means @ pilots,
        )


@dataclass(frozen=True, eq=False)
class Gmm:
    """The Gaussian mixture and the pilots: all that a terminal downloads to report an index.

    Attributes:
        mixture: over channels H, or over `H @ pilots`, as `domain` says.
        pilots: (n_tx, n_p), with unit-norm columns.
        domain: `channel` or `pilot`.
        model: the id of the model on the base station; empty for a model fitted in the library.
        snr_db: the SNRs, in dB, that the base station has codebooks for, if known.
        pilot_power: the mean `|H @ pilots|^2` of the training channels, if known.
        subspace: (n_p, d) with orthonormal columns, if they span all of the transmit covariances.
            The download is then smaller.
    """

    mixture: KroneckerMixture
    pilots: Complex
    domain: Literal["channel", "pilot"]
    model: str = ""
    snr_db: tuple[float, ...] = ()
    pilot_power: float | None = None
    subspace: Complex | None = None

    @property
    def bits(self) -> int:
        """B, the bits of an index. There are 2^B components."""
        return self.mixture.components.bit_length() - 1

    @property
    def n_rx(self) -> int:
        """The number of the terminal's antennas."""
        return self.mixture.n_rx

    @property
    def n_tx(self) -> int:
        """The number of the base station's antennas."""
        return len(self.pilots)

    def observed(self) -> KroneckerMixture:
        """Apply the GMM's own pilots, unless that is already done.

        Returns:
            The mixture of the noiseless observation `H @ pilots`, over (n_rx, n_p) matrices.
        """
        return self.mixture.through(self.pilots) if self.domain == "channel" else self.mixture

    def behind(self, pilots: Complex) -> "Gmm":
        """Let the GMM choose its index from pilots on all ports, which show its own among the rest.

        Args:
            pilots: (n_tx, n_tx), unitary.

        Returns:
            A GMM for those pilots, whose covariances keep the rank of this one's.
        """
        # H P = (H pilots) C with C = pilots^H P, so the pseudo-inverse of C leads the other way.
        combiner = pilots.conj().T @ self.pilots
        mixture = self.observed().through(np.linalg.pinv(combiner))
        subspace = np.linalg.qr(combiner)[0].conj()
        return replace(self, mixture=mixture, pilots=pilots, domain="pilot", subspace=subspace)


def kronecker_parameters(k_tx: int, k_rx: int, n_tx: int, n_rx: int) -> int:
    """Count the distinct entries of the covariance factors."""
    return (k_tx * n_tx * (n_tx + 1) + k_rx * n_rx * (n_rx + 1)) // 2


def split_bits(bits: int, n_rx: int, rx_bits: int | None = None) -> tuple[int, int]:
    """Return (k_tx, k_rx). By default a third of the bits are the receive side's."""
    if rx_bits is None:
        rx_bits = bits // 3 if n_rx > 1 else 0
    if not 0 <= rx_bits <= bits:
        raise InvalidInputError(f"rx_bits is {rx_bits}; give 0 to {bits}, the number of bits")
    return 2 ** (bits - rx_bits), 2**rx_bits


def normalize_log(log_values: Real) -> Real:
    """Shift the last axis so that its exponentials sum to 1."""
    shifted = log_values - log_values.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))


def softmax(scores: Real) -> Real:
    """Turn log scores into probabilities over the last axis."""
    shares = np.exp(np.maximum(scores - scores.max(axis=-1, keepdims=True), _LOWEST_LOG_SHARE))
    return shares / shares.sum(axis=-1, keepdims=True)
