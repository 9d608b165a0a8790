"""From a pilot observation to a refined report."""

import copy
from functools import cached_property

import numpy as np

from common.errors import InvalidInputError
from common.gmm.kronecker import Gmm, KroneckerMixture, softmax
from common.gmm.scoring import Scorer
from common.mimo.estimator import CovarianceMemory, WienerEstimator, suits_pilots
from common.mimo.hermitian import adjoint, from_eigen
from common.mimo.pilots import noise_variance
from common.mimo.predictor import Predictor
from common.mimo.shrinkage import estimate_by_shrinkage
from common.protocol.chain import Chain, DifferentialBody, check_chain, coded_size
from common.protocol.index import further_size, pack_index
from common.refine.refinement import Refinement
from common.types import Complex
from mt_client.encoder import Encoder

_MOST_ROW_COMPONENTS = 1024
_UNITARY_TOLERANCE = 1e-3  # Pilots come over the wire in single precision.


class RefinedEncoder:
    """Makes a report's whole body, of any size: the `Encoder`'s index, and bytes that refine it.

    Args:
        gmm: the model's.
        refinement: the same model's, which was fitted with `refine`.
        snr_db: the SNR of a channel with mean |h|^2 = 1, in dB.

    Example:
        >>> import numpy as np
        >>> from bs_server import fit
        >>> from common import generate_channels, observe, unit_power
        >>> from mt_client import RefinedEncoder
        >>> rng = np.random.default_rng(0)
        >>> cell = generate_channels(500, rng, array="4x1x2", n_rx=2, subbands=5)
        >>> model = fit(cell.uplink, bits=3, snr_db=10, array="4x1x2", refine="single-user")
        >>> observation = observe(unit_power(cell.downlink)[0], model.gmm.pilots, 10, rng)
        >>> body = RefinedEncoder(model.gmm, model.refinement, 10).encode(observation, 14)
        >>> len(body), model.subband_precoders(body).shape
        (14, (5, 8, 2))
    """

    def __init__(self, gmm: Gmm, refinement: Refinement, snr_db: float) -> None:
        from common.refine.search import Search  # Loads Numba, which an index does not need.

        self._encoder = Encoder(gmm, snr_db)
        self._noise = noise_variance(snr_db)
        if not isinstance(refinement, Refinement):
            raise InvalidInputError(
                "there is no refinement; fit with refine, and pass model.refinement"
            )
        subbands, layers, n_tx = refinement.shape
        if (refinement.model, n_tx) != (gmm.model, gmm.n_tx) or layers > gmm.n_rx:
            raise InvalidInputError(
                "the refinement is of another model than the GMM; take the GMM and the refinement "
                "from the same model"
            )
        self.gmm = gmm
        self.refinement = refinement
        self._search = Search(refinement)
        self._band_shape = (subbands, gmm.n_rx)
        pilots = gmm.pilots
        self._on_all_ports = (
            np.abs(pilots @ adjoint(pilots) - np.eye(n_tx)).max() < _UNITARY_TOLERANCE
        )
        self._wiener = None
        if refinement.prior and suits_pilots(refinement.prior, pilots):
            self._wiener = WienerEstimator(refinement.prior, pilots)

    def _with_encoder(self, encoder: Encoder) -> "RefinedEncoder":
        """Return a copy for the SNR of another encoder. It shares all that no SNR changes."""
        other = copy.copy(self)
        other._encoder = encoder
        other._noise = noise_variance(encoder.snr_db)
        vars(other).pop("_row_mixture", None)
        return other

    @cached_property
    def _row_mixture(self) -> tuple[Scorer, Complex]:
        """For fewer pilots than ports: a mixture over the channel's rows, and its LMMSE filters."""
        refinement = self.refinement
        pilots = self.gmm.pilots
        grams = from_eigen(np.exp2(refinement.beam_classes / 2), refinement.beams.astype(complex))

        # Its components are the likeliest of the refinement's, each steered to a direction.
        weights = np.outer(
            *(
                table.mean(axis=0)
                for table in (refinement.steering_frequencies, refinement.beam_frequencies)
            )
        )
        likeliest = np.sort(np.argsort(-weights, axis=None)[:_MOST_ROW_COMPONENTS])
        directions, beams = np.unravel_index(likeliest, weights.shape)
        steering = refinement.steering[directions, :, None]
        to_pilots = steering.conj() * np.array(
            [grams[beam] @ steered for beam, steered in zip(beams, steering * pilots, strict=True)]
        )
        weights = weights[directions, beams]

        observed = adjoint(pilots) @ to_pilots
        mixture = KroneckerMixture(
            np.log(weights)[:, None], observed.conj(), np.eye(self.gmm.n_rx)[None]
        )
        noisy = observed + self._noise * np.eye(pilots.shape[1])
        return Scorer(mixture, self._noise), np.linalg.solve(noisy, adjoint(to_pilots))

    def _as_band(self, matrices: Complex, width: int, name: str) -> Complex:
        band = np.asarray(matrices)
        shape = (*self._band_shape, width)
        if band.shape != shape and (1, *band.shape) != shape:
            raise InvalidInputError(
                f"the {name} has shape {band.shape}, but the model's refinement is for (subbands, "
                f"n_rx, columns) = {shape}; give those subbands, or send the index alone"
            )
        if not np.isfinite(band).all():
            raise InvalidInputError(f"the {name} holds NaN or infinite values; observe again")
        return band.reshape(shape)

    def estimate(self, observation: Complex, memory: CovarianceMemory | None = None) -> Complex:
        """Estimate the channel. On all ports or the cell's beams, this is the studies' estimator.

        Args:
            observation: `Y = H @ gmm.pilots + N`, (subbands, n_rx, n_p).
            memory: the terminal's own, if this observation follows others of the same terminal.

        Returns:
            (subbands, n_rx, n_tx).
        """
        band = self._as_band(observation, self.gmm.pilots.shape[1], "observation")
        if self._wiener:
            return self._wiener.estimate(band[None], self._noise, [memory or CovarianceMemory()])[0]
        if self._on_all_ports:  # A model from an earlier release has no prior.
            return estimate_by_shrinkage(band, self.gmm.pilots, self._noise)
        scorer, filters = self._row_mixture
        return band @ np.tensordot(softmax(scorer.score_one(band)), filters, 1)

    def predict(self, observation: Complex, predictor: Predictor) -> Complex:
        """Estimate the channel, and predict it from that and the slots before.

        Args:
            observation: `Y = H @ gmm.pilots + N`, (subbands, n_rx, n_p).
            predictor: the terminal's own, which takes this slot in.

        Returns:
            (subbands, n_rx, n_tx), for `encode_channel`.
        """
        self.track(observation, predictor)
        return predictor.forecast(self._noise)

    def track(
        self, observation: Complex, predictor: Predictor, memory: CovarianceMemory | None = None
    ) -> None:
        """Estimate the channel for a predictor, in a slot that needs no prediction.

        Args:
            observation: `Y = H @ gmm.pilots + N`, (subbands, n_rx, n_p).
            predictor: the terminal's own, which takes this slot in.
            memory: as for `estimate`.
        """
        estimate = self.estimate(observation, memory)
        observed = None
        if self._on_all_ports or self._wiener:
            observed = np.reshape(observation @ adjoint(self.gmm.pilots), estimate.shape)
        predictor.take(estimate, observed)

    def encode_channel(
        self,
        channel: Complex,
        report_bytes: int,
        index: int | None = None,
        *,
        chain: Chain | None = None,
        combining: bool = False,
    ) -> bytes:
        """Encode a channel that is known, or that you have estimated yourself.

        Args:
            channel: (subbands, n_rx, n_tx), of a cell with mean |h|^2 = 1.
            report_bytes: the size of the whole body, index included; up to 128.
            index: the index to send; by default that of the channel's noiseless observation.
            chain: for a differential report, the terminal's reports that have arrived.
            combining: describe the channel behind the terminal's combiner, and not its singular
                vectors. That lowers the SGCS, but may raise the rate of shared slots. It needs a
                `multi-user` refinement.

        Returns:
            The body.
        """
        from common.refine.differential_search import encode_after

        bits = self.gmm.bits
        band = self._as_band(channel, self.gmm.n_tx, "channel")
        if index is None:
            index = int(self._encoder.scores(band @ self.gmm.pilots).argmax())
        plain = pack_index(index, bits)
        size = further_size(report_bytes, bits)
        if not size:
            return plain
        if combining and self.refinement.use != "multi-user":
            raise InvalidInputError("combining is for shared slots; fit with refine=multi-user")
        if chain is not None:
            check_chain(chain, bits)
            size = coded_size(report_bytes, bits)
        target = self._search.target(band.astype(complex), self._noise, index, size, combining)
        if chain is None:
            return plain + self._search.fresh(target).further
        return DifferentialBody(plain + encode_after(self._search, target, chain))

    def encode(
        self, observation: Complex, report_bytes: int, *, chain: Chain | None = None
    ) -> bytes:
        """Encode a pilot observation.

        Args:
            observation: `Y = H @ gmm.pilots + N`, (subbands, n_rx, n_p).
            report_bytes: the size of the whole body, index included; up to 128.
            chain: for a differential report, the terminal's reports that have arrived.

        Returns:
            The body.
        """
        index = self._encoder.encode(observation)
        if not further_size(report_bytes, self.gmm.bits):
            return pack_index(index, self.gmm.bits)
        return self.encode_channel(self.estimate(observation), report_bytes, index, chain=chain)
