r"""A channel estimator with pilots of its own: each port is sounded on only some of the subbands.

gmmfb compare --scenario nr --link nr --snr-db 10 --plugin examples/sparse_pilots.py \
    --methods nr-etype2-y --estimator wiener,ls,comb --parameter stride=2,4
gmmfb network --plugin examples/sparse_pilots.py --methods nr-etype2-y --estimator wiener,comb \
    --report-period 4
"""

import numpy as np

from gmmfb import ChannelEstimator


class Comb(ChannelEstimator):
    """Sends each port on every `stride`th subband, and interpolates by a Wiener filter."""

    name = "comb"

    def __init__(self, stride=2):
        self.stride = stride

    def fit(self, training):
        """Learn how an element is correlated over the band, and lay the pilots out."""
        bands = training.train_bands
        _, subbands, _, n_tx = bands.shape
        over_band = bands.transpose(1, 0, 2, 3).reshape(subbands, -1)
        self.covariance = over_band @ over_band.conj().T / over_band.shape[1]
        # Neighbouring ports take turns: (subbands, n_tx). A pilot of zeros is not sent.
        self.is_sent = (np.arange(subbands)[:, None] + np.arange(n_tx)) % self.stride == 0
        self.pattern = self.is_sent[:, None, :] * np.eye(n_tx)

    def cell_pilots(self, slot):
        """Send the same pattern in every slot, (subbands, n_tx, n_tx)."""
        return self.pattern

    def estimate(self, observation, pilots, noise_variance):
        """Filter each group of ports from its own subbands to all."""
        estimate = np.zeros_like(observation)
        for first_port in range(min(self.stride, observation.shape[2])):
            ports = slice(first_port, None, self.stride)
            seen = self.is_sent[:, first_port]
            noisy = self.covariance[seen][:, seen] + noise_variance * np.eye(seen.sum())
            weights = self.covariance[:, seen] @ np.linalg.inv(noisy)
            estimate[..., ports] = np.tensordot(weights, observation[seen][..., ports], 1)
        return estimate
