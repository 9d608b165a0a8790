"""A user's `Scheme` as the simulator drives it: fitted, copied for each end, and checked."""

import copy
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np

from common.caches import array_bytes
from common.errors import GmmFeedbackError, InvalidInputError
from common.types import Complex
from gmmfb.config.settings import WatchedPoint
from gmmfb.fitting.training import SchemeTraining
from gmmfb.schemes.scheme import Body, Scheme
from gmmfb.simulator.codec import MOST_POWER, Codec, Sensed, through_own_pilots
from gmmfb.terminal.acquisition import PilotObservation

_OUR_FOLDER = str(Path(__file__).parent)


@contextmanager
def blamed_on(name: str, step: str) -> Iterator[None]:
    """Name the scheme, its step and the line in any error that its own code raises."""
    try:
        yield
    except GmmFeedbackError as error:
        raise InvalidInputError(f"scheme {name} failed in {step}: {error}") from error
    except Exception as error:
        # The frames before the scheme's own are ours.
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if not frame.filename.startswith(_OUR_FOLDER)]
        place = f" ({theirs[0].filename}, line {theirs[0].lineno})" if theirs else ""
        raise InvalidInputError(
            f"scheme {name} failed in {step}{place}: {type(error).__name__}: {error}"
        ) from error


def defines(scheme: type[Scheme], member: str) -> bool:
    """Tell whether a class has its own version of an optional method, and not data of that name."""
    own = getattr(scheme, member)
    return callable(own) and own is not getattr(Scheme, member)


def _checked_body(body: Any, name: str) -> Body | None:
    """Return a body as plain bytes or text, so that nothing travels beside its bits."""
    if body is None:
        return None
    if isinstance(body, bytes | bytearray):
        return bytes(memoryview(body))
    if isinstance(body, str) and not body.strip("01"):
        return "".join(body)
    raise InvalidInputError(
        f"scheme {name}: encode returned {body!r:.60}; return bytes, or a string of 0 and 1, or "
        "None to stay silent"
    )


def _misfit(matrices: Complex, subbands: int, n_tx: int, columns: str) -> str | None:
    """Word what is wrong with matrices that should be (subbands or 1, n_tx, columns)."""
    shape = matrices.shape[-3:]
    fits = len(shape) == 3 and shape[0] in (1, subbands) and shape[1] == n_tx
    if not (fits and matrices.size and shape[2] <= n_tx):
        return f"shape {matrices.shape}; return ({subbands} subbands or 1, {n_tx} ports, {columns})"
    if not np.isfinite(matrices).all():
        return "NaN or infinite values; guard any division by a norm of 0"
    return None


def _precoder_fault(precoders: Complex, subbands: int, n_tx: int) -> str | None:
    if precoders.ndim > 4:
        return f"shape {precoders.shape}; return (slots, subbands or 1, {n_tx} ports, rank)"
    if misfit := _misfit(precoders, subbands, n_tx, "rank"):
        return misfit
    powers = (np.abs(precoders) ** 2).sum(axis=(-2, -1)).max(axis=-1)
    if powers.max() > MOST_POWER:
        return (
            f"the transmit power {powers.max():.4g}; scale each subband's sum of |V|^2 to at most 1"
        )
    return None if powers.all() else "only zeros; return a precoder of power 1 for every body"


def _pilot_fault(pilots: Complex, subbands: int, n_tx: int) -> str | None:
    if pilots.ndim > 3:
        return f"shape {pilots.shape}; return (subbands or 1, {n_tx} ports, pilots)"
    if misfit := _misfit(pilots, subbands, n_tx, "pilots"):
        return misfit
    if (power := (np.abs(pilots) ** 2).sum(axis=1).mean(axis=0).max()) > MOST_POWER:
        return f"a pilot of power {power:.4g}; scale each to a mean of at most 1 over the subbands"
    return None


class Checked(Codec):
    """A user's scheme. Points share its fit, unless that has read the point.

    Args:
        scheme: not yet fitted.
        identity: what stands for the scheme and its arguments, in the key of its fit.
        training: for the fit.
    """

    def __init__(self, scheme: Scheme, identity: object, training: SchemeTraining) -> None:
        point = training.point
        self._name = point.method
        self._sizes = training.subbands, training.panel.n_tx
        self._uplink_snr_db = point.uplink_snr_db
        self._scheme, self._settings_read = self._fitted(scheme, identity, training)
        self.has_own_pilots = defines(type(scheme), "pilots")
        self.on_all_ports = self.has_estimates = not self.has_own_pilots
        self.copy_bytes = array_bytes(self._scheme)

    def _fitted(
        self, scheme: Scheme, identity: object, training: SchemeTraining
    ) -> tuple[Scheme, set[str]]:
        for_any_point = ("scheme", identity, training.seed)
        for_this_point = (for_any_point, repr(training.point), training.levels)
        with training.memo.lock(for_any_point):
            for key in (for_any_point, for_this_point):
                if (found := training.memo.values.get(key)) is not None:
                    return found
            settings_read: set[str] = set()
            watched = training.at(WatchedPoint.of(training.point, settings_read))
            with blamed_on(self._name, "fit"):
                fitted = copy.deepcopy(scheme)
                fitted.fit(watched)
            key = for_this_point if watched.depends_on_point else for_any_point
            return training.memo.values.put(key, (fitted, settings_read))

    def for_terminal(self, snr_db: float) -> Self:
        """Make the copy for one end of one terminal's link. It shares nothing with the others."""
        end = super().for_terminal(snr_db)
        with blamed_on(self._name, "being copied for a terminal"):
            end._scheme = copy.deepcopy(self._scheme)
        vars(end._scheme)["terminal_snr_db"] = snr_db
        return end

    def _array(self, step: str, argument: Any, fault_in: Any) -> Complex:
        """Call a step that returns matrices, and check them."""
        with blamed_on(self._name, step):
            returned = getattr(self._scheme, step)(argument)
        with blamed_on(self._name, f"{step}, whose result is no array of numbers"):
            matrices = np.array(np.asarray(returned), np.complex64)
        if fault := fault_in(matrices, *self._sizes):
            raise InvalidInputError(f"scheme {self._name}: {step} returned {fault}")
        return matrices

    def own_pilots(self, uplink: Complex) -> Complex:
        """Return the pilots that the scheme chooses."""
        return self._array("pilots", uplink, _pilot_fault)

    def sense(self, sight: PilotObservation, stations: Sequence[Self]) -> Sensed:
        """Observe the scheme's own pilots, or else the cell's."""
        if self.has_own_pilots:
            return through_own_pilots(sight, stations, self._uplink_snr_db)
        sensed = super().sense(sight, stations)
        return sensed._replace(inputs=sensed.inputs.copy())  # The scheme may write to it.

    def encode(self, channel: Complex) -> Body | None:
        """Make a report."""
        with blamed_on(self._name, "encode"):
            body = self._scheme.encode(channel.copy())
        return _checked_body(body, self._name)

    def encode_many(self, channels: Complex) -> Sequence[Body | None] | None:
        """Make many reports, if the scheme can."""
        if self.has_own_pilots:  # Terminals may differ in how many they have.
            return None
        with blamed_on(self._name, "encode_many"):
            bodies = self._scheme.encode_many(channels)
        if bodies is None:
            return None
        if len(bodies) != len(channels):
            raise InvalidInputError(
                f"scheme {self._name}: encode_many returned {len(bodies)} bodies for "
                f"{len(channels)} channels; return one for each"
            )
        return [_checked_body(body, self._name) for body in bodies]

    def lost(self) -> None:
        """Tell the scheme that its last report did not arrive."""
        with blamed_on(self._name, "lost"):
            self._scheme.lost()

    def decode(self, body: Body) -> Complex:
        """Return a report's precoders."""
        return self._array("decode", body, _precoder_fault)

    def peek(self, body: Body) -> Complex:
        """Decode in a copy, which leaves the scheme's state as it is."""
        return self.for_terminal(self.terminal_snr_db).receive(body)

    def costs(self) -> dict[str, float | None]:
        """Return the costs that the scheme states."""
        costs: dict[str, float | None] = {}
        for name in ("download_bytes", "parameter_count", "encode_flops"):
            if callable(stated := getattr(self._scheme, name)):
                with blamed_on(self._name, name):
                    value = stated()
                    costs[name] = None if value is None else float(value)
        return costs

    def settings_read(self) -> set[str]:
        """Return the settings that the scheme has read so far."""
        return self._settings_read
