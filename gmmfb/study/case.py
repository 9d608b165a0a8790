"""What a method is given, and how it asks for a fit that other points may share."""

import hashlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.mimo.antennas import parse_array
from common.mimo.pilots import dft_pilots, noise_variance, observe
from common.protocol.wire import unpack_gmm
from common.types import Complex
from gmmfb.study.data import StudyData
from gmmfb.study.spec import Point

Arrays: TypeAlias = dict[str, NDArray[Any]]
_MOST_GROUPS = 500


def identity(function: Callable[..., Any]) -> str:
    """A function's name and source, so that editing it outdates the results that it gave."""
    try:
        return f"{function.__qualname__}\n{inspect.getsource(function)}"
    except (OSError, TypeError, AttributeError):
        return f"{getattr(function, '__qualname__', '')}{getattr(function, 'keywords', '')}"


def key_of(*parts: object) -> str:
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
        """The same in every process, which the function's source is not sure to be."""
        call = (self.function.__qualname__, sorted(self.settings.items()))
        return key_of(*call, self.seed, self.downlink)


class MissingFit(BaseException):
    """Ends a task that needs a fit. The study runs the fit, then the task again from its start."""

    def __init__(self, request: FitRequest) -> None:
        super().__init__(request)
        self.request = request


class Training:
    """What a fit may use. It has no way to the evaluation channels.

    Attributes:
        train: (samples, n_rx, n_tx), at unit power.
        array: (n_h, n_v).
        seed: for all randomness.
    """

    def __init__(self, data: StudyData, seed: int, downlink: bool, fits: dict[str, Arrays]) -> None:
        self.train = (
            data.train_downlink if downlink and data.train_downlink is not None else data.train
        )
        self.array, self.seed = data.array, seed
        self._downlink, self._fits = downlink, fits

    def fit(self, function: Callable[..., Arrays], **settings: float | str | bool) -> Arrays:
        """`function(training, **settings)`, computed once per study and kept on disk.

        The caller is started again once the fit is there, so ask before doing anything slow.
        """
        request = FitRequest(function, settings, self.seed, self._downlink)
        if request.name not in self._fits:
            raise MissingFit(request)
        return self._fits[request.name]


def named_dft_pilots(array: tuple[int, int], count: int, pilot_set: str) -> Complex:
    """The pilots of a `pilot_set` such as `even` or `first:4x2`."""
    columns, _, split = pilot_set.partition(":")
    sizes = parse_array(split) if split else None
    return dft_pilots(array, count, sizes, "first" if columns == "first" else "even")


class Case(Training):
    """One operating point, as a method sees it.

    Attributes:
        channels: the true downlink channels, (samples, n_rx, n_tx). A practical method only looks
            at `observe`. For a multi-user method, each `terminals` in a row are served together.
        point: the settings: `snr_db`, `pilots`, `bits`, `terminals` and so on.
    """

    def __init__(
        self, data: StudyData, point: Point, downlink: bool, joint: bool, fits: dict[str, Arrays]
    ) -> None:
        super().__init__(data, point.seed, downlink, fits)
        self.point, self.channels = point, data.eval
        self.noise_variance = noise_variance(point.snr_db)
        if joint:
            count = min(len(data.eval) // point.terminals, _MOST_GROUPS) * point.terminals
            self.channels = data.eval[np.random.default_rng(0).permutation(len(data.eval))[:count]]

    @cached_property
    def pilots(self) -> Complex:
        """(n_tx, n_p): the pilots that the point's `pilot_set` names."""
        if self.point.pilot_set != "learned":
            return named_dft_pilots(self.array, self.point.pilots, self.point.pilot_set)
        from gmmfb.study.fits import model_arrays  # That module builds on this one.

        return unpack_gmm(model_arrays(self, "tuned", "learned")["gmm"].tobytes()).pilots

    def observe(self, pilots: Complex | None = None) -> Complex:
        """`Y` for every channel, by default of `self.pilots`. All methods get the same noise."""
        sent = self.pilots if pilots is None else pilots
        return observe(
            self.channels, sent, self.point.snr_db, np.random.default_rng([self.seed, 2])
        )
