"""From a pilot observation to a refined report."""

import numpy as np

from common.errors import InvalidInputError
from common.gmm.kronecker import Gmm, KroneckerMixture, softmax
from common.gmm.scoring import Scorer
from common.mimo.hermitian import adjoint, from_eigen
from common.mimo.pilots import noise_variance
from common.mimo.shrinkage import estimate_by_shrinkage
from common.protocol.index import further_size, pack_index
from common.refine.refinement import Refinement
from common.refine.stacks import layer_stacks
from common.types import Complex
from mt_client.encoder import Encoder


class RefinedEncoder:
    """Makes a report's whole body, of any size: the `Encoder`'s index, and bytes that refine it."""

    def __init__(self, gmm: Gmm, refinement: Refinement, snr_db: float) -> None:
        from common.refine.search import Search  # Loads Numba, which an index does not need.

        self._encoder, self._noise = Encoder(gmm, snr_db), noise_variance(snr_db)
        if not isinstance(refinement, Refinement):
            raise InvalidInputError(
                "there is no refinement; fit with refine, and pass model.refinement"
            )
        subbands, layers, n_tx = refinement.shape
        if (refinement.model, n_tx) != (gmm.model, gmm.n_tx) or layers > gmm.n_rx:
            raise InvalidInputError(
                "the refinement is of another model than the GMM; use one's both"
            )
        self.gmm, self.refinement, self._search = gmm, refinement, Search(refinement)
        self._band, pilots = (subbands, gmm.n_rx), gmm.pilots
        self._on_all_ports = np.abs(pilots @ adjoint(pilots) - np.eye(n_tx)).max() < 1e-3
        # The beam components are also a mixture over the channel's rows, with which to estimate it.
        grams = from_eigen(np.exp2(refinement.beam_classes / 2), refinement.beams.astype(complex))
        seen = adjoint(pilots) @ grams @ pilots
        weights = np.log(refinement.beam_frequencies.mean(axis=0))[:, None]
        self._scorer = Scorer(
            KroneckerMixture(weights, seen.conj(), np.eye(gmm.n_rx)[None]), self._noise
        )
        self._filters = np.linalg.solve(
            seen + self._noise * np.eye(seen.shape[1]), adjoint(pilots) @ grams
        )

    def _as_band(self, matrices: Complex, width: int, name: str) -> Complex:
        band, shape = np.asarray(matrices), (*self._band, width)
        if band.shape != shape and (1, *band.shape) != shape:
            raise InvalidInputError(
                f"the {name} has shape {band.shape}, but the model's refinement is for (subbands, "
                f"n_rx, columns) = {shape}; give those subbands, or send the index alone"
            )
        if not np.isfinite(band).all():
            raise InvalidInputError(f"the {name} holds NaN or infinite values; observe again")
        return band.reshape(shape)

    def estimate(self, observation: Complex) -> Complex:
        """(subbands, n_rx, n_tx): by shrinkage if the pilots are on all ports, else by GMM."""
        band = self._as_band(observation, self.gmm.pilots.shape[1], "observation")
        if self._on_all_ports:
            return estimate_by_shrinkage(band, self.gmm.pilots, self._noise)
        return band @ np.tensordot(softmax(self._scorer.score_one(band)), self._filters, 1)

    def encode_channel(
        self, channel: Complex, report_bytes: int, index: int | None = None
    ) -> bytes:
        """The body for a channel (subbands, n_rx, n_tx) that is known, or that you estimated."""
        band, own = self._as_band(channel, self.gmm.n_tx, "channel"), self.refinement
        if index is None:
            index = int(self._encoder.scores(band @ self.gmm.pilots).argmax())
        body, size = pack_index(index, self.gmm.bits), further_size(report_bytes, self.gmm.bits)
        if not size:
            return body
        stack = layer_stacks(band.astype(complex), own.use, own.shape[1], self._noise)
        return body + self._search.encode(stack, index, size)

    def encode(self, observation: Complex, report_bytes: int) -> bytes:
        """The body for `Y = H @ gmm.pilots + N`, (subbands, n_rx, n_p)."""
        index = self._encoder.encode(observation)
        if not further_size(report_bytes, self.gmm.bits):
            return pack_index(index, self.gmm.bits)
        return self.encode_channel(self.estimate(observation), report_bytes, index)
