"""A fitted model: the GMM for the terminals, and what the base station keeps to itself."""

import math
import os
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.atomic import atomic_write
from common.errors import InvalidInputError, warn
from common.gmm.kronecker import Gmm
from common.mimo.hermitian import adjoint, strongest_eigen
from common.mimo.pilots import doubt_about_snr
from common.protocol.index import split_report
from common.protocol.messages import ModelDescription
from common.protocol.refinement import pack_refinement, unpack_refinement
from common.protocol.wire import pack_gmm, unpack_gmm
from common.refine.refinement import Refinement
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
        refinement: what terminals download for longer reports, if it was fitted with `refine`.
    """

    gmm: Gmm
    description: ModelDescription
    codebooks: Complex
    no_feedback: Complex
    examples: Complex
    example_ids: Integers
    refinement: Refinement | None = None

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

    def refining(self) -> Refinement:
        """The refinement, which must be there."""
        if self.refinement is None:
            raise InvalidInputError("the model has no refinement; fit it with refine")
        return self.refinement

    def split(self, report: int | bytes) -> tuple[int, bytes]:
        """The index in a report, which is an index or a body, and the bytes that refine it."""
        if isinstance(report, bytes | bytearray):
            return split_report(bytes(report), self.gmm.bits, self.refinement is not None)
        return self._checked(report), b""

    def precoder(self, index: int | bytes | None, snr_db: float | None = None) -> Complex:
        """V (n_tx, rank) for an index or a report's body, or for no feedback if it is None.

        `Q = V V^H`. For a refined report it is the one precoder nearest to those of all subbands.
        """
        level, (at, further) = self._level(snr_db), self.split(0 if index is None else index)
        if further:
            each = self.refining().precoders(at, further)
            values, vectors = strongest_eigen((each @ adjoint(each)).mean(axis=0), each.shape[2])
            values = np.maximum(values, 0)
            return vectors * np.sqrt(values / values.sum())
        entry = self.no_feedback[level] if index is None else self.codebooks[level, at]
        return entry[:, entry.any(axis=0)]

    def subband_precoders(self, report: int | bytes | None, snr_db: float | None = None) -> Complex:
        """(subbands, n_tx, rank), of power 1 in each. Without refinement they are all the same."""
        index, further = self.split(0 if report is None else report)
        if further:
            return self.refining().precoders(index, further)
        return np.tile(self.precoder(report, snr_db), (self.description.subbands, 1, 1))

    def report_error(self, size: int) -> float:
        """The share of a stack that a refined body of `size` bytes missed on the uplink."""
        told = self.description.refinement
        assert told is not None
        return float(np.interp(np.log(size), np.log(told.report_bytes), told.errors))

    def named(self, model_id: str) -> "FeedbackModel":
        """The model under a base station's id."""
        refinement = self.refinement and replace(self.refinement, model=model_id)
        return replace(self, gmm=replace(self.gmm, model=model_id), refinement=refinement)

    def channels_behind(self, index: int, snr_db: float | None = None) -> Complex:
        """(count, n_rx, n_tx): training channels that the encoder sends to `index`."""
        ids = self.example_ids[self._level(snr_db), self._checked(index)]
        return self.examples[ids[ids >= 0]]

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """The whole model as plain arrays."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        if self.refinement:
            arrays["refinement"] = np.frombuffer(pack_refinement(self.refinement), np.uint8)
        return arrays | {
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
        packed = arrays.get("refinement")
        model = cls(
            gmm=unpack_gmm(arrays["gmm"].tobytes()),
            description=description,
            refinement=None if packed is None else unpack_refinement(packed.tobytes()),
            **{name: arrays[name] for name in _ARRAYS},
        )
        if not model._is_whole():
            raise ValueError("its parts do not fit each other")
        return model

    def _is_whole(self) -> bool:
        told, gmm, ids = self.description, self.gmm, self.example_ids
        levels, entries, own = len(told.operating_points), 2**gmm.bits, self.refinement
        shapes = (self.codebooks.shape[:-1], self.no_feedback.shape[:-1], self.examples.shape[1:])
        return (
            (told.bits, told.n_rx, told.n_tx, math.prod(told.array))
            == (gmm.bits, gmm.n_rx, gmm.n_tx, gmm.n_tx)
            and shapes == ((levels, entries, gmm.n_tx), (levels, gmm.n_tx), (gmm.n_rx, gmm.n_tx))
            and all(len(point.index_use) == entries for point in told.operating_points)
            and all(np.isfinite(getattr(self, name)).all() for name in _ARRAYS)
            and (ids.shape[:-1], ids.dtype.kind) == ((levels, entries), "i")
            and 0 <= ids.max(axis=-1).min() <= ids.max() < len(self.examples)
            and (own is None) == (told.refinement is None)
            and (own is None or own.shape[::2] == (told.subbands, gmm.n_tx))
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as one .npz file."""
        with atomic_write(Path(path)) as file:
            np.savez(file, allow_pickle=False, **self.to_arrays())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "FeedbackModel":
        """Read what `save` wrote."""
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                return cls.from_arrays(dict(stored))
        except InvalidInputError:
            raise
        except (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
            raise InvalidInputError(
                f"{path} is damaged or is not a saved model; give a file from FeedbackModel.save"
            ) from error
