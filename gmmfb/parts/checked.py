"""Fit a user's scheme or estimator, and check what it returns. Any fault names the part."""

import re
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from common.caches import array_bytes
from common.errors import GmmFeedbackError, InvalidInputError
from common.types import Complex
from gmmfb.config.settings import WatchedPoint, settings_of
from gmmfb.fitting.training import SchemeTraining, at_point
from gmmfb.parts.copying import Copier, for_inference, is_tensor
from gmmfb.parts.part import Part, defines
from gmmfb.parts.registry import Entry, class_of, constructor_arguments
from gmmfb.parts.shared_state import variables_of

MOST_POWER = 1.001
"""The most power that a precoder or a pilot may have. It leaves room for single precision."""
USERS_CODE = threading.RLock()
"""Held while a user's fitted part runs, so that it need not be safe for threads."""
_OUR_FOLDER = str(Path(__file__).parents[1])


class WeightsWrittenError(Exception):
    """A copy wrote to what all shared. They share it no longer, and the task must start again."""


def where_in_users_code(error: BaseException) -> str:
    """Word an error that a user's code has raised, with its file and line."""
    # The frames before the user's own are ours, or Python's.
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [one for one in frames if not one.filename.startswith((_OUR_FOLDER, "<frozen"))]
    theirs = [one for one in theirs if Path(one.filename).name != "contextlib.py"]
    place = f" ({theirs[0].filename}, line {theirs[0].lineno})" if theirs else ""
    return f"{place}: {type(error).__name__}: {error}"


def misfit(matrices: Complex, subbands: int, n_tx: int, columns: str) -> str | None:
    """Word what is wrong with matrices that should be (subbands or 1, n_tx, columns)."""
    shape = matrices.shape[-3:]
    fits = len(shape) == 3 and shape[0] in (1, subbands) and shape[1] == n_tx
    if not (fits and matrices.size and shape[2] <= n_tx):
        return f"shape {matrices.shape}; return ({subbands} subbands or 1, {n_tx} ports, {columns})"
    return None


class CheckedPart(Part):
    """Stands in for a user's part, under the same interface.

    Args:
        name: the part's, in this run.
        entry: what that name stands for.
        training: for the fit. Points share a fit, unless it has read the point.

    Attributes:
        wrapped_part: the user's, once it is fitted.
        settings_read: the settings that it and its copies have read so far.
        copy_bytes: the memory that each terminal's copy takes.
    """

    kind: ClassVar[str]

    def __init__(self, name: str, entry: Entry, training: SchemeTraining) -> None:
        self._arguments = (), {}  # They would keep the training channels alive.
        self.name = str(name)
        self._band_shape = training.band_shape
        point = training.point
        settings = {key: getattr(point, key) for key in settings_of("method")}
        settings |= dict(point.parameters)
        changes = {key: settings[key] for key in entry.arguments if settings.get(key) is not None}
        self.wrapped_part, self.settings_read = self._fitted(entry.part, changes, training)
        self._common: dict[str, Any] = {}  # To this part and all its copies, in one process.
        self.copy_bytes = array_bytes(self.wrapped_part) - self._copier.shared_bytes

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_common": {}}

    @property
    def _copier(self) -> Copier:
        with USERS_CODE:
            if "copier" not in self._common:
                self._common["fitted"] = self.wrapped_part
                # Tensors show a write only afterwards, so the fitted ones are kept apart.
                shared = Copier(self.wrapped_part, None).copy(self.wrapped_part)
                self._common |= {"original": shared, "copier": Copier(shared)}
            return self._common["copier"]

    def _stop_sharing(self) -> NoReturn:
        fitted = self._common["fitted"]
        self._common |= {"original": fitted, "copier": Copier(fitted, None)}
        raise WeightsWrittenError

    @contextmanager
    def blamed(self, step: str) -> Iterator[None]:
        """Name the part, its step and the line in any error that its own code raises."""
        failure = f"{self.kind} {self.name} failed in {step}"
        try:
            yield
        except GmmFeedbackError as error:
            raise InvalidInputError(f"{failure}: {error}") from error
        except Exception as error:
            is_sharing = "copier" in getattr(self, "_common", ()) and self._copier.shared_bytes
            if is_sharing and re.search("read-?only|not writ", str(error)):
                self._stop_sharing()
            raise InvalidInputError(failure + where_in_users_code(error)) from error

    def _fitted(
        self, part: Any, changes: dict[str, Any], training: SchemeTraining
    ) -> tuple[Any, set[str]]:
        """Fit a copy of a part, made anew if there are `changes` to its constructor's arguments."""
        for_any_point = (self.kind, id(part), repr(changes), training.seed)
        for_this_point = (for_any_point, training.point, training.levels)
        with training.memo.lock(for_any_point):
            for key in (for_any_point, for_this_point):
                if (found := training.memo.values.get(key)) is not None:
                    return found[1:]
            with self.blamed("its constructor"):
                is_new = changes or isinstance(part, type)
                made = class_of(part)(**constructor_arguments(part) | changes) if is_new else part
            settings_read: set[str] = set()
            watched = at_point(training, WatchedPoint.of(training.point, settings_read))
            watched.part = made
            with self.blamed("fit"):
                fitted = Copier(made, None).copy(made)
                fitted.fit(watched)
                for_inference([fitted, *(one.get() for one in variables_of(fitted))])
            key = for_this_point if watched.depends_on_point else for_any_point
            # The entry holds the part, so that no other one can get its id.
            return training.memo.values.put(key, (part, fitted, settings_read))[1:]

    def call(self, step: str, *arguments: Any) -> Any:
        """Call one of the part's methods."""
        with USERS_CODE:
            with self.blamed(step):
                returned = getattr(self.wrapped_part, step)(*arguments)
            if self._copier.has_written_tensors:
                self._stop_sharing()
        return returned

    def checked_array(
        self, step: str, returned: Any, fault_in: Callable[[Complex], str | None]
    ) -> Complex:
        """Return a copy of what a step has returned, or raise if `fault_in` words a fault."""
        with self.blamed(f"{step}, whose result is no array of numbers"):
            values = returned.numpy(force=True) if is_tensor(returned) else np.asarray(returned)
            matrices = np.array(values, np.complex64)
        not_finite = "NaN or infinite values; guard any division by a norm of 0"
        if fault := fault_in(matrices) if np.isfinite(matrices).all() else not_finite:
            raise InvalidInputError(f"{self.kind} {self.name}: {step} returned {fault}")
        return matrices

    def checked_channels(self, step: str, returned: Any, *leading: int) -> Complex:
        """Return a copy of the channels that a step has returned, with any `leading` axes."""
        shape = (*leading, *self._band_shape)

        def fault_in(channels: Complex) -> str | None:
            remedy = f"return {shape}, which ends in (subbands, n_rx, n_tx)"
            return None if channels.shape == shape else f"shape {channels.shape}; {remedy}"

        return self.checked_array(step, returned, fault_in)

    def pilot_fault(self, pilots: Complex) -> str | None:
        """Word what is wrong with pilots."""
        subbands, _, n_tx = self._band_shape
        if pilots.ndim > 3:
            return f"shape {pilots.shape}; return (subbands or 1, {n_tx} ports, pilots)"
        if fault := misfit(pilots, subbands, n_tx, "pilots"):
            return fault
        if (power := (np.abs(pilots) ** 2).sum(axis=1).mean(axis=0).max()) > MOST_POWER:
            return f"a pilot of power {power:.4g}; scale each to at most 1"
        return None

    def cell_pilots(self, slot: int) -> Complex | None:
        """Return the pilots that the part chooses for a slot."""
        if (returned := self.call("cell_pilots", slot)) is None:
            return None
        pilots = self.checked_array("cell_pilots", returned, self.pilot_fault)
        # Unlike a terminal's own pilots, these may not move power between subbands.
        if (power := (np.abs(pilots) ** 2).sum(axis=1).max()) > MOST_POWER:
            raise InvalidInputError(
                f"{self.kind} {self.name}: cell_pilots returned a pilot of power {power:.4g}; "
                "scale each to at most 1 in every subband"
            )
        return pilots if pilots.any() else None

    def copy_for_terminal(self, snr_db: float) -> Self:
        """Make the copy for one terminal."""
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        if defines(self, "copy_for_terminal"):
            copied.wrapped_part = self.call("copy_for_terminal", snr_db)
        else:
            copier = self._copier
            is_fitted = self.wrapped_part is self._common["fitted"]
            copied.wrapped_part = copier.copy(
                self._common["original"] if is_fitted else self.wrapped_part
            )
        copied.terminal_snr_db = vars(copied.wrapped_part)["terminal_snr_db"] = snr_db
        return copied
