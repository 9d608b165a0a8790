"""What a method is given, and how it asks for a fit that other points may share."""

import copy
import hashlib
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bs_server.design.model import FeedbackModel, nearest_level
from common.channels.grids import bands_of, folded
from common.channels.path_loss import (
    has_path_loss,
    own_snrs_db,
    snr_levels,
    terminal_powers,
)
from common.mimo.antennas import Panel, parse_array
from common.mimo.pilots import dft_pilots, noise_variance, observe
from common.types import Complex, Integers, Real
from gmmfb.study.data import StudyData
from gmmfb.study.spec import Point

Arrays: TypeAlias = dict[str, NDArray[Any]]
_NOISE_STREAM = 2  # Beside the seed, so that the pilots' noise shares no draws with a fit.


def identity(function: Callable[..., Any]) -> str:
    """Return a function's name and source, so that editing it outdates its kept results."""
    try:
        return f"{function.__qualname__}\n{inspect.getsource(function)}"
    except (OSError, TypeError, AttributeError):
        return f"{getattr(function, '__qualname__', '')}{getattr(function, 'keywords', '')}"


def key_of(*parts: object) -> str:
    """Hash values, by their `repr`, into a name for a file."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@dataclass(frozen=True)
class FitRequest:
    """A call `function(training, **settings)` that has to run before a task can."""

    function: Callable[..., Arrays]
    settings: dict[str, Any]
    seed: int
    downlink: bool

    @property
    def name(self) -> str:
        """A key that is the same in every process, which the function's source may not be."""
        call = (self.function.__qualname__, sorted(self.settings.items()))
        return key_of(*call, self.seed, self.downlink)


class MissingFit(BaseException):
    """Ends a task that needs a fit. The study runs the fit, then the task again from its start."""

    def __init__(self, request: FitRequest) -> None:
        super().__init__(request)
        self.request = request


@dataclass(frozen=True, eq=False)
class Sent:
    """The reports of terminals that hold a model of the service: each one's body, gain and SNR."""

    model: FeedbackModel
    bodies: list[bytes]
    gains: Integers
    snrs_db: Real


@dataclass(frozen=True, eq=False)
class Feedback:
    """What a method may return in place of bare precoders, to say what they cost.

    Attributes:
        precoders: in any shape that `method` allows, of power 1 at most.
        bits: everything that a terminal sends: one number, or one for each band.
        pilots: how many were sent; by default as many as the method observed.
        estimates: the terminals' channel estimates, shaped like `bands`, for the NMSE.
        sent: the reports of a built-in method, for a closed loop. Without them the loop schedules
            from the precoders and each layer's gain.
    """

    precoders: Complex
    bits: float | Real | None = None
    pilots: int | None = None
    estimates: Complex | None = None
    sent: Sent | None = None


class Training:
    """What a fit may use. It has no way to the evaluation channels. A study makes it.

    Attributes:
        train_grid: the uplink, (terminals, slots, subbands, n_rx, n_tx), at mean |h|^2 = 1.
        train_bands: the same as (samples, subbands, n_rx, n_tx).
        train: the same, folded to (samples, n_rx, n_tx).
        array: the base station's (n_h, n_v) or (n_h, n_v, 2).
        element_order: that of the channels' antennas, such as `phv`.
        seed: for all randomness.
    """

    def __init__(self, data: StudyData, seed: int, downlink: bool, fits: dict[str, Arrays]) -> None:
        grid = data.train
        if downlink and data.train_downlink is not None:
            grid = data.train_downlink
        self.train_grid = grid
        self.train_bands = bands_of(grid)
        self.train = folded(grid)
        self.panel = data.panel
        self.array = data.panel.sizes
        self.element_order = data.panel.order
        self.seed = seed
        self._downlink = downlink
        self._fits = fits

    def fit(
        self,
        function: Callable[..., Arrays],
        **settings: float | str | bool | tuple[float, ...] | None,
    ) -> Arrays:
        """Get the result of a fit, which is computed once per study and kept on disk.

        The caller is started again once the fit is there, so ask before doing anything slow.

        Args:
            function: called as `function(training, **settings)`. It returns arrays by name.
            **settings: numbers, text or None. Each different set of them is a fit of its own.

        Returns:
            The function's arrays.
        """
        request = FitRequest(function, settings, self.seed, self._downlink)
        if request.name not in self._fits:
            raise MissingFit(request)
        return self._fits[request.name]


def named_dft_pilots(panel: Panel, count: int, pilot_set: str) -> Complex:
    """Return the pilots of a `pilot_set` such as `even` or `first:4x2`."""
    columns, _, split = pilot_set.partition(":")
    sizes = parse_array(split) if split else None
    return dft_pilots(
        panel.sizes, count, sizes, "first" if columns == "first" else "even", panel.order
    )


class Case(Training):
    """One operating point, as a method sees it. A study makes it.

    It also has all that `Training` has. If terminals are near and far, a single-user method is
    called once for each of their SNRs, on the terminals that work at it, scaled to about unit
    power.

    Attributes:
        bands: the true downlink channels, (samples, subbands, n_rx, n_tx). A practical method only
            looks at `observe_bands`. For a multi-user method, each `terminals` in a row are served
            together.
        channels: the same, folded to (samples, n_rx, n_tx), for a method that knows no subbands.
        point: the settings: `snr_db`, `pilots`, `bits`, `terminals` and so on.
        noise_variance: that of the point's SNR, for a transmit power of 1.
        levels: the SNRs in dB that a model needs codebooks for: the point's, or several if
            terminals are near and far.
        own_snrs_db: if the case's terminals are near and far, the SNR of each; otherwise None.
        pilots_seen: the most pilots that the method has observed.
        url: the base station that a closed loop runs through, if any.
    """

    def __init__(
        self,
        data: StudyData,
        point: Point,
        downlink: bool,
        fits: dict[str, Arrays],
        grid: Complex,
        learned_pilots: Callable[["Case"], Complex],
        url: str | None = None,
    ) -> None:
        super().__init__(data, point.seed, downlink, fits)
        self.url = url
        self._data = data
        self._learned_pilots = learned_pilots
        self._noise_streams = [_NOISE_STREAM]
        powers = terminal_powers(grid)
        if point.of_median:
            grid = grid / np.float32(np.median(powers) ** 0.5)
            powers = powers / np.median(powers)
        self._median_power = float(np.median(powers))
        self.levels: tuple[float, ...] = (point.snr_db,)
        self._is_near_and_far = has_path_loss(powers)
        if self._is_near_and_far:
            spread = powers if data.train_powers is None else data.train_powers
            self.levels = snr_levels(spread, point.snr_db + 10 * np.log10(self._median_power))
        self._take(point, grid)

    def _take(self, point: Point, grid: Complex) -> None:
        self.point = point
        self.noise_variance = noise_variance(point.snr_db)
        self.grid = grid
        self.bands = bands_of(grid)
        self.channels = folded(grid)
        self.pilots_seen: int | None = None
        self.own_snrs_db = (
            own_snrs_db(terminal_powers(grid), point.snr_db) if self._is_near_and_far else None
        )

    @property
    def design_snr_db(self) -> float:
        """The one of `levels` that is nearest to the point's SNR. Fit for this, in dB."""
        return self.levels[nearest_level(self.levels, self.point.snr_db)]

    def by_snr(self) -> Iterator[tuple[Integers, float, "Case"]]:
        """Split near and far terminals into cases that each have one SNR.

        Returns:
            For each SNR: its terminals, the factor that their channels were scaled by, and the
                case.
        """
        assert self.own_snrs_db is not None
        for stream, snr_db in enumerate(np.unique(self.own_snrs_db).tolist()):
            terminals = np.flatnonzero(self.own_snrs_db == snr_db)
            factor = 10 ** ((self.point.snr_db - snr_db) / 20)
            part = copy.copy(self)
            part._is_near_and_far = False
            part._noise_streams = [*self._noise_streams, stream + 1]
            part._take(
                replace(self.point, snr_db=snr_db), self.grid[terminals] * np.float32(factor)
            )
            yield terminals, factor, part

    def uplink_tracks(self) -> Complex:
        """Return an uplink grid to tune on, with terminals as far and as fast as the case's."""
        grid = self._data.tracks(self.point.speed, uplink=True)
        if not self._is_near_and_far:
            return self.train_grid if self._data.generator is None else grid
        return grid * np.float32((self._median_power / np.median(terminal_powers(grid))) ** 0.5)

    def on(self, grid: Complex) -> "Case":
        """Move the case to other channels.

        Args:
            grid: (terminals, slots, subbands, n_rx, n_tx), at the scale of the case's own.

        Returns:
            A case with the same point and the same fits.
        """
        moved = copy.copy(self)
        moved.url = None
        moved._take(self.point, grid)
        return moved

    @cached_property
    def pilots(self) -> Complex:
        """(n_tx, n_p): the pilots that the point's `pilot_set` names."""
        if self.point.pilot_set == "learned":
            return self._learned_pilots(self)
        return named_dft_pilots(self.panel, self.point.pilots, self.point.pilot_set)

    def observe_bands(self, pilots: Complex | None = None) -> Complex:
        """Observe pilots in every band, as `Y = H @ pilots + N`. All methods get the same noise.

        Args:
            pilots: (n_tx, n_p), with columns of norm 1; by default the point's.

        Returns:
            (samples, subbands, n_rx, n_p).
        """
        sent = self.pilots if pilots is None else pilots
        self.pilots_seen = max(self.pilots_seen or 0, sent.shape[1])
        return observe(
            self.bands,
            sent,
            self.point.snr_db,
            np.random.default_rng([self.seed, *self._noise_streams]),
        )

    def observe(self, pilots: Complex | None = None) -> Complex:
        """Observe pilots as `observe_bands` does, for a method that knows no subbands.

        Args:
            pilots: (n_tx, n_p), with columns of norm 1; by default the point's.

        Returns:
            (samples, n_rx, n_p), folded like `channels`.
        """
        return folded(self.observe_bands(pilots))
