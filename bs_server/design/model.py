"""A fitted model: the GMM for the terminals, and what the base station keeps to itself."""

import os
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.atomic import atomic_write
from common.errors import InvalidInputError, warn
from common.gmm.kronecker import Gmm
from common.mimo.pilots import doubt_about_snr
from common.protocol.messages import ModelDescription
from common.protocol.wire import pack_gmm, unpack_gmm
from common.types import Complex, Integers

FILE_FORMAT = 1
_ARRAYS = ("codebooks", "no_feedback", "examples", "example_ids")


def nearest_level(levels: Sequence[float], snr_db: float | None) -> int:
    """The position of the SNR nearest to `snr_db` among rising `levels`; the lower one on a tie."""
    if snr_db is None:
        return 0
    return min(range(len(levels)), key=lambda level: abs(levels[level] - snr_db))


@dataclass(frozen=True, eq=False)
class FeedbackModel:
    """The result of `fit`.

    Attributes:
        gmm: what terminals download.
        codebooks: (n_snr, 2^B, n_tx, rank): factors V, padded with zero columns.
        no_feedback: (n_snr, n_tx, rank): the entry for a terminal that has not reported.
        examples: (count, n_rx, n_tx): training channels, kept for joint precoders.
        example_ids: (n_snr, 2^B, most): the examples that each index stands for, padded with -1.
    """

    gmm: Gmm
    description: ModelDescription
    codebooks: Complex
    no_feedback: Complex
    examples: Complex
    example_ids: Integers

    @property
    def snr_db(self) -> tuple[float, ...]:
        """The SNRs that have a codebook, rising."""
        return tuple(point.snr_db for point in self.description.operating_points)

    def _checked(self, index: int) -> int:
        if not 0 <= index < self.codebooks.shape[1]:
            raise InvalidInputError(
                f"index {index} is out of range; give 0 to {self.codebooks.shape[1] - 1}"
            )
        return index

    def _level(self, snr_db: float | None) -> int:
        if doubt := doubt_about_snr(snr_db, self.snr_db):
            warn(doubt)
        return nearest_level(self.snr_db, snr_db)

    def codebook(self, snr_db: float | None = None) -> Complex:
        """(2^B, n_tx, rank): the codebook nearest to `snr_db`; by default that of the lowest."""
        return self.codebooks[self._level(snr_db)]

    def precoder(self, index: int | None, snr_db: float | None = None) -> Complex:
        """V (n_tx, rank) for an index, or for no feedback if it is None. `Q = V V^H`."""
        level = self._level(snr_db)
        entry = self.no_feedback if index is None else self.codebooks[:, self._checked(index)]
        return entry[level][:, entry[level].any(axis=0)]

    def channels_behind(self, index: int, snr_db: float | None = None) -> Complex:
        """(count, n_rx, n_tx): training channels that the encoder sends to `index`."""
        ids = self.example_ids[self._level(snr_db), self._checked(index)]
        return self.examples[ids[ids >= 0]]

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """The whole model as plain arrays."""
        return {name: getattr(self, name) for name in _ARRAYS} | {
            "format": np.array(FILE_FORMAT),
            "gmm": np.frombuffer(pack_gmm(self.gmm), np.uint8),
            "description": np.array(self.description.model_dump_json()),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]]) -> "FeedbackModel":
        """The inverse of `to_arrays`."""
        if arrays["format"] > FILE_FORMAT:
            raise InvalidInputError(
                f"the model is in format {arrays['format']}, newer than this release's "
                f"{FILE_FORMAT}; upgrade gmm-feedback"
            )
        description = ModelDescription.model_validate_json(str(arrays["description"]))
        return cls(unpack_gmm(arrays["gmm"].tobytes()), description, *(arrays[n] for n in _ARRAYS))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as one .npz file."""
        with atomic_write(Path(path)) as file:
            np.savez(file, allow_pickle=False, **self.to_arrays())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "FeedbackModel":
        """Read what `save` wrote."""
        try:
            with np.load(path, allow_pickle=False) as stored:
                return cls.from_arrays(dict(stored))
        except InvalidInputError:
            raise
        except (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise InvalidInputError(
                f"{path} is damaged or is not a saved model; give a file from FeedbackModel.save"
            ) from error
