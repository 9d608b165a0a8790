"""What feedback is measured between: perfect knowledge, and none."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bs_server.design.model import nearest_level
from common.link.merit import expected_rates
from common.link.names import MOST_LAYERS
from common.mimo.hermitian import adjoint
from common.mimo.pilots import noise_variance
from common.mimo.rates import water_filling
from common.types import Complex
from gmmfb.fitting import fits
from gmmfb.fitting.training import SchemeTraining
from gmmfb.schemes.built_in import BuiltIn


class _Unquantised(BuiltIn):
    """Knows the true channel. Its precoders stand in for a body, so it has no bits to count."""

    def __init__(self) -> None:
        super().__init__("channel")

    def stated_bits(self, body: Complex) -> None:
        return None

    def decode(self, body: Complex) -> Complex:
        return body


class _WaterFilling(_Unquantised):
    """Uses the channel's singular vectors: water-filled, or NR's best rank of them."""

    def fit(self, training: SchemeTraining) -> None:
        self._link = training.point.link
        self._max_rank = training.point.max_rank

    def encode_many(self, channels: Complex) -> Any:
        noise = noise_variance(self.terminal_snr_db)
        _, values, rows = np.linalg.svd(channels.astype(complex), full_matrices=False)
        beams = adjoint(rows)[..., : self._max_rank]
        if self._link == "shannon":
            powers = water_filling(values[..., : self._max_rank] ** 2, noise)
            return beams * np.sqrt(powers)[..., None, :]

        # Give equal power to as many of each band's singular vectors as give most throughput.
        beams = beams[..., :MOST_LAYERS]
        effective = channels @ beams / noise**0.5
        ranks = np.arange(1, beams.shape[-1] + 1)
        rates = [expected_rates(effective[..., :rank] / rank**0.5, "nr") for rank in ranks]
        best_ranks = ranks[np.argmax(rates, axis=0), None, None, None]
        return np.where(ranks <= best_ranks, beams / best_ranks**0.5, 0)


class _Perfect(_WaterFilling):
    """The same from the channel of the very slot that is served, with its exact gains."""

    keys = ("max_rank",)


class _Eigenspace(_Unquantised):
    """Spreads the power evenly over the channel's row space."""

    def encode_many(self, channels: Complex) -> Any:
        basis = np.linalg.qr(adjoint(channels))[0]  # Any basis of the space gives the same Q.
        return basis / basis.shape[-1] ** 0.5


class _Uniform(BuiltIn):
    """Sends nothing, and spreads the power evenly over the antennas."""

    def __init__(self) -> None:
        super().__init__(observes=())

    def fit(self, training: SchemeTraining) -> None:
        n_tx = training.panel.n_tx
        self._levels = training.levels
        self._entries = [np.eye(n_tx) / n_tx**0.5] * len(self._levels)

    def encode_many(self, channels: Sequence[object]) -> list[str]:
        return [""] * len(channels)

    def decode(self, body: str) -> Complex:
        return self._entries[nearest_level(self._levels, self.terminal_snr_db)][None]


class _NoFeedback(_Uniform):
    """Sends nothing, and uses the one precoder that is best for the whole cell."""

    def fit(self, training: SchemeTraining) -> None:
        self._levels = training.levels
        self._entries = [
            training.fit(fits.fit_single_entry, snr_db=level, link=training.point.link)["entry"]
            for level in self._levels
        ]


METHODS = {
    "uniform": _Uniform().as_method("Uniform power", "grey", "|"),
    "eigenspace": _Eigenspace().as_method("Uniform on eigenvectors", "black", "+"),
    "water-filling": _WaterFilling().as_method("Water-filling", "black", "3"),
    "perfect": _Perfect().as_method("Perfect knowledge", "black", "4", is_ideal=True),
    "no-feedback": _NoFeedback().as_method("No feedback", "grey", "x"),
}
