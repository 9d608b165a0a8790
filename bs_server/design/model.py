"""A fitted model: the GMM for the terminals, and what the base station keeps to itself."""

import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.atomic import atomic_write
from common.errors import InvalidInputError, warn
from common.gmm.kronecker import Gmm
from common.link.names import Link
from common.mimo.hermitian import adjoint, strongest_eigen
from common.mimo.pilots import doubt_about_snr
from common.protocol.chain import Chain, DifferentialBody, check_chain
from common.protocol.index import index_size, split_report
from common.protocol.messages import ModelDescription
from common.protocol.refinement import pack_refinement, unpack_refinement
from common.protocol.wire import pack_gmm, unpack_gmm
from common.refine.refinement import Refinement
from common.refine.stacks import stack_precoders
from common.types import Complex, Integers

AnyReport: TypeAlias = int | bytes | Chain
"""An index, a plain or refined body, or a chain of differential reports."""
FILE_FORMAT = 1
MODEL_ID_LENGTH = 16
"""The characters of a base station's id for a model, which its downloads carry."""
_ARRAYS = ("codebooks", "no_feedback", "examples", "example_ids")


def nearest_level(levels: Sequence[float], snr_db: float | None) -> int:
    """Return the position of the SNR nearest to `snr_db` in rising `levels`; low on a tie."""
    if snr_db is None:
        return 0
    return min(range(len(levels)), key=lambda level: abs(levels[level] - snr_db))


class Decoded(NamedTuple):
    """What a report says beyond its index.

    Attributes:
        stack: (subbands, rank, n_tx): the terminal's weighted beams, at an arbitrary scale.
        error: the share of their energy that the stack is expected to miss.
    """

    stack: Complex
    error: float


@dataclass(frozen=True, eq=False)
class FeedbackModel:
    """The result of `fit`: the GMM for the terminals, and what the base station keeps to itself.

    Attributes:
        gmm: what terminals download.
        description: the model in figures, with the nSE to expect and any warnings.
        codebooks: (n_snr, 2^B, n_tx, rank): precoders V of power 1, padded with zero columns.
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

    @cached_property
    def cache_key(self) -> uuid.UUID:
        """Stands for this object in the key of a cache, which must not keep the model alive."""
        return uuid.uuid4()

    @property
    def snr_db(self) -> tuple[float, ...]:
        """The SNRs that have a codebook, in dB, rising."""
        return tuple(point.snr_db for point in self.description.operating_points)

    @property
    def link(self) -> Link:
        """What the precoders are designed for: `shannon` or `nr`."""
        return self.description.link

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
        """Return the codebook for an SNR.

        Args:
            snr_db: in dB. The codebook nearest to it is taken; by default that of the lowest SNR.

        Returns:
            (2^B, n_tx, rank): a precoder of power 1 for each index, padded with zero columns.
        """
        return self.codebooks[self._level(snr_db)]

    def refining(self) -> Refinement:
        """Return the refinement, or raise `InvalidInputError` if the model has none."""
        if self.refinement is None:
            raise InvalidInputError("the model has no refinement; fit it with refine")
        return self.refinement

    def split(self, report: AnyReport) -> tuple[int, bytes]:
        """Split a report into its index and the bytes that refine it.

        Args:
            report: an index, a report's body, or a `Chain`, of which the last report is taken.

        Returns:
            The index, and the bytes after it. A plain report has none.
        """
        if isinstance(report, DifferentialBody):
            raise InvalidInputError(
                "a differential report cannot be read alone; start with chain = "
                "Chain(model.gmm.bits), "
                "take each body in with chain = chain.after(body), and pass the chain"
            )
        if isinstance(report, Chain):
            check_chain(report, self.gmm.bits)
            report = report.last_body()
        if isinstance(report, bytes | bytearray):
            return split_report(bytes(report), self.gmm.bits, self.refinement is not None)
        return self._checked(report), b""

    def decode(self, report: AnyReport) -> Decoded | None:
        """Decode what a report says beyond its index.

        Args:
            report: an index, a report's body, or a `Chain`.

        Returns:
            The `stack` and its `error`; None for a plain report.
        """
        index, further = self.split(report)
        if not further:
            return None
        refinement = self.refining()
        if not isinstance(report, Chain):
            error = self.report_error(index_size(self.gmm.bits) + len(further))
            return Decoded(refinement.stack(index, further), error)
        from common.refine.differential import decode_chain, stack_of  # Loads Numba.

        state = decode_chain(refinement, report)
        return Decoded(stack_of(refinement, state), state.error)

    def precoder(self, index: AnyReport | None, snr_db: float | None = None) -> Complex:
        """Return the one precoder for a terminal's whole band.

        Args:
            index: an index, a report's body, or a `Chain`; None for a terminal that has not
                reported.
            snr_db: the terminal's SNR in dB, which picks the codebook; by default the lowest.

        Returns:
            V, (n_tx, rank), of power 1, with `Q = V V^H`. For a refined report it is the precoder
            nearest to those of all subbands.
        """
        level = self._level(snr_db)
        if index is None:
            entry = self.no_feedback[level]
            return entry[:, entry.any(axis=0)]
        number, further = self.split(index)
        if not further:
            entry = self.codebooks[level, number]
            return entry[:, entry.any(axis=0)]

        # Keep the strongest eigenmodes of the subbands' mean transmit covariance.
        by_subband = self.subband_precoders(index)
        covariance = (by_subband @ adjoint(by_subband)).mean(axis=0)
        values, vectors = strongest_eigen(covariance, by_subband.shape[2])
        values = np.maximum(values, 0)
        return vectors * np.sqrt(values / values.sum())

    def subband_precoders(self, report: AnyReport | None, snr_db: float | None = None) -> Complex:
        """Return a terminal's precoder for each subband.

        Args:
            report: an index, a report's body, or a `Chain`; None for a terminal that has not
                reported.
            snr_db: the terminal's SNR in dB, which picks the codebook; by default the lowest.

        Returns:
            (subbands, n_tx, rank), of power 1 in each. They differ only for a refined report.
        """
        if report is not None and (decoded := self.decode(report)):
            return stack_precoders(decoded.stack, self.link)
        return np.tile(self.precoder(report, snr_db), (self.description.subbands, 1, 1))

    def report_error(self, size: int, snr_db: float | None = None) -> float:
        """Return the error that refined reports left on the uplink.

        Args:
            size: a report's whole body, in bytes.
            snr_db: the terminal's SNR in dB, to include the error of its channel estimate.

        Returns:
            The share of the energy of a terminal's weighted beams that such a report misses.
        """
        self.refining()
        measured = self.description.refinement
        assert measured is not None
        error = np.interp(np.log(size), np.log(measured.report_bytes), measured.errors)
        if snr_db is not None:
            error += (1 - error) * self.estimation_error(snr_db)
        return float(error)

    def estimation_error(self, snr_db: float) -> float:
        """Return the share of a terminal's weighted beams that its channel estimate misses.

        Args:
            snr_db: the terminal's SNR, in dB.
        """
        measured = self.description.refinement
        if measured is None or not measured.estimation_errors:  # A model of an earlier release.
            return 0.0
        return float(np.interp(snr_db, measured.estimation_snr_db, measured.estimation_errors))

    def named(self, model_id: str) -> "FeedbackModel":
        """Give the model a base station's id.

        Args:
            model_id: the id, which the GMM and the refinement then carry.

        Returns:
            A copy that shares the arrays.
        """
        refinement = self.refinement and replace(self.refinement, model=model_id)
        return replace(self, gmm=replace(self.gmm, model=model_id), refinement=refinement)

    def channels_behind(self, index: int, snr_db: float | None = None) -> Complex:
        """Return training channels that the encoder sends to an index.

        Args:
            index: from 0 to 2^B - 1.
            snr_db: the terminal's SNR in dB; by default the model's lowest.

        Returns:
            (count, n_rx, n_tx), of a cell with mean |h|^2 = 1.
        """
        ids = self.example_ids[self._level(snr_db), self._checked(index)]
        return self.examples[ids[ids >= 0]]

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return the whole model as plain arrays, by name, as `save` stores them."""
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
        """Rebuild a model from plain arrays.

        Args:
            arrays: from `to_arrays`.

        Returns:
            The model.
        """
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
        """Tell whether the parts fit each other, as those of a damaged or forged file may not."""
        description = self.description
        gmm = self.gmm
        levels = len(description.operating_points)
        entries = 2**gmm.bits
        stated_sizes = (
            description.bits,
            description.n_rx,
            description.n_tx,
            math.prod(description.array),
        )
        return (
            stated_sizes == (gmm.bits, gmm.n_rx, gmm.n_tx, gmm.n_tx)
            and all(len(point.index_use) == entries for point in description.operating_points)
            and self.codebooks.shape[:-1] == (levels, entries, gmm.n_tx)
            and self.no_feedback.shape[:-1] == (levels, gmm.n_tx)
            and self.examples.shape[1:] == (gmm.n_rx, gmm.n_tx)
            and all(np.isfinite(getattr(self, name)).all() for name in _ARRAYS)
            and self.example_ids.shape[:-1] == (levels, entries)
            and self.example_ids.dtype.kind == "i"
            and self.example_ids.max(axis=-1).min() >= 0  # Every index has an example.
            and self.example_ids.max() < len(self.examples)
            and self._refinement_fits()
        )

    def _refinement_fits(self) -> bool:
        if self.refinement is None or self.description.refinement is None:
            return self.refinement is None and self.description.refinement is None
        subbands, _, n_tx = self.refinement.shape
        return (subbands, n_tx, self.refinement.link) == (
            self.description.subbands,
            self.gmm.n_tx,
            self.link,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as one .npz file, whole or not at all.

        Args:
            path: the file to write.
        """
        with atomic_write(Path(path)) as file:
            np.savez(file, allow_pickle=False, **self.to_arrays())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "FeedbackModel":
        """Read a saved model.

        Args:
            path: a file from `save`, from `gmmfb export --whole`, or from a data folder.

        Returns:
            The model.

        Raises:
            InvalidInputError: if the file is damaged, is no model, or is of a newer format.
        """
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                return cls.from_arrays(dict(stored))
        except InvalidInputError:
            raise
        except (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
            raise InvalidInputError(
                f"{path} is damaged or is not a saved model; give a file from FeedbackModel.save"
            ) from error
