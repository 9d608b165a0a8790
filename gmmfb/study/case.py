"""What a method is given, and how it asks for a fit that other points may share."""

import hashlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bs_server.design.model import FeedbackModel
from common.channels.grids import bands_of, folded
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
    """The reports of terminals that hold a model of the service: a body and a gain level each."""

    model: FeedbackModel
    bodies: list[bytes]
    gains: Integers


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

    def fit(self, function: Callable[..., Arrays], **settings: float | str | bool | None) -> Arrays:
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

    It also has all that `Training` has.

    Attributes:
        bands: the true downlink channels, (samples, subbands, n_rx, n_tx). A practical method only
            looks at `observe_bands`. For a multi-user method, each `terminals` in a row are served
            together.
        channels: the same, folded to (samples, n_rx, n_tx), for a method that knows no subbands.
        point: the settings: `snr_db`, `pilots`, `bits`, `terminals` and so on.
        noise_variance: that of the point's SNR, for a transmit power of 1.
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
        self.point = point
        self.noise_variance = noise_variance(point.snr_db)
        self.grid = grid
        self.bands = bands_of(grid)
        self.channels = folded(grid)
        self.url = url
        self.pilots_seen: int | None = None
        self._data = data
        self._learned_pilots = learned_pilots

    def uplink_tracks(self) -> Complex:
        """Return an uplink grid to tune on. If it is generated, it moves like the point's."""
        return self._data.tracks(self.point.speed, uplink=True)

    def on(self, grid: Complex) -> "Case":
        """Move the case to other channels.

        Args:
            grid: (terminals, slots, subbands, n_rx, n_tx), at mean |h|^2 = 1.

        Returns:
            A case with the same point and the same fits.
        """
        return Case(self._data, self.point, self._downlink, self._fits, grid, self._learned_pilots)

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
            self.bands, sent, self.point.snr_db, np.random.default_rng([self.seed, _NOISE_STREAM])
        )

    def observe(self, pilots: Complex | None = None) -> Complex:
        """Observe pilots as `observe_bands` does, for a method that knows no subbands.

        Args:
            pilots: (n_tx, n_p), with columns of norm 1; by default the point's.

        Returns:
            (samples, n_rx, n_p), folded like `channels`.
        """
        return folded(self.observe_bands(pilots))
