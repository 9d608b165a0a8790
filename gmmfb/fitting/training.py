"""What a fit is given, and how it asks for another fit that many points share."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from common.channels.grids import bands_of, folded
from common.mimo.antennas import Panel
from common.types import Complex
from gmmfb.config.settings import Point
from gmmfb.fitting.disk_cache import Arrays, digest_of, kept, kept_path
from gmmfb.fitting.memo import Memo

BUILT_IN = "built in"
"""The version of our own schemes and estimators."""


@dataclass(frozen=True, eq=False)
class TrainingData:
    """A grid to train on, and where its fits are kept.

    Attributes:
        grid: (terminals, slots, subbands, n_rx, n_tx), at unit power.
        panel: the base station's array.
        folder: where fits last between runs, if anywhere.
        memo: those of this run.
    """

    grid: Complex
    panel: Panel
    folder: Path | None = None
    memo: Memo = field(default_factory=Memo)

    @cached_property
    def fingerprint(self) -> str:
        """A hash that changes when the channels or the array do."""
        return digest_of(self.grid, np.array(self.panel.sizes), self.panel.ports)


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

    def __init__(self, data: TrainingData, seed: int, version: str | None = None) -> None:
        self.panel = data.panel
        self.array = data.panel.sizes
        self.element_order = data.panel.order
        self.seed = seed
        self.memo = data.memo
        self._data = data
        self._version = version

    @cached_property
    def train_grid(self) -> Complex:
        """The uplink. A user's code gets a copy, so it may write to it."""
        return self._data.grid if self._version == BUILT_IN else self._data.grid.copy()

    @cached_property
    def train_bands(self) -> Complex:
        """The same as bands."""
        return bands_of(self.train_grid)

    @cached_property
    def train(self) -> Complex:
        """The same, folded."""
        return folded(self.train_grid)

    def _file_for(self, function: Callable[..., Arrays], settings: object) -> Path | None:
        """Name the file of a fit, if its function's name says what it computes."""
        if not isinstance(function, FunctionType) or "<" in function.__qualname__:
            return None
        is_ours = function.__module__.startswith("gmmfb.")
        if not (is_ours or self._version):
            return None
        name = function.__module__, function.__qualname__, None if is_ours else self._version
        data = self._data
        return kept_path(data.folder, "fit", name, settings, self.seed, data.fingerprint)

    def fit(
        self,
        function: Callable[..., Arrays],
        **settings: float | str | bool | tuple[float, ...] | None,
    ) -> Arrays:
        """Get the result of a fit, which is computed once in a study.

        It is kept on disk too if the method has a `version`, and the function stands at the top
        level of its file.

        Args:
            function: called as `function(training, **settings)`. It returns arrays by name.
            **settings: numbers, text or None. Each different set of them is a fit of its own.

        Returns:
            The function's arrays.
        """
        stated = repr(sorted(settings.items()))

        def compute() -> Arrays:
            is_ours = getattr(function, "__module__", "").startswith("gmmfb.")
            version = BUILT_IN if is_ours else self._version
            arrays = function(Training(self._data, self.seed, version), **settings)
            return {name: np.asarray(values) for name, values in arrays.items()}

        # The entry holds the function, so that no other one can get its id.
        _, arrays = self.memo.once(
            ("fit", id(function), stated, self.seed),
            lambda: (function, kept(self._file_for(function, stated), compute)),
        )
        return {name: values.copy() for name, values in arrays.items()}


class SchemeTraining(Training):
    """A `Training` that also tells the operating point. A scheme's or an estimator's `fit` gets it.

    Attributes:
        subbands: those of the channels that will be reported.
        band_shape: their (subbands, n_rx, n_tx).
        estimator_has_pilots: the run's estimator sends pilots of its own, in place of the usual.
        part: the user's scheme or estimator that is being fitted.
        depends_on_point: `point`, `levels` or `pilots` have been read.
    """

    estimator_has_pilots = False
    part: Any = None

    def __init__(
        self,
        data: TrainingData,
        point: Point,
        levels: tuple[float, ...],
        subbands: int,
        pilots: Callable[["SchemeTraining"], Complex],
        version: str | None = None,
    ) -> None:
        super().__init__(data, point.seed, version)
        self.subbands = subbands
        self.band_shape = (subbands, *data.grid.shape[3:])
        self.depends_on_point = False
        self._point = point
        self._levels = levels
        self._pilots = pilots

    @property
    def point(self) -> Point:
        """The settings: `snr_db`, `link`, `report_bytes` and so on."""
        self.depends_on_point = True
        return self._point

    @property
    def levels(self) -> tuple[float, ...]:
        """The SNRs in dB to design for: the point's, or several for near and far terminals."""
        self.depends_on_point = True
        return self._levels

    @property
    def pilots(self) -> Complex:
        """(n_tx, n_p): the pilots that the scheme or the estimator gets, unless it has its own."""
        return self._pilots(self).copy()


def at_point(training: SchemeTraining, point: Point) -> SchemeTraining:
    """Return the same training for another point, of which nothing has been read yet."""
    other = copy.copy(training)
    other._point = point
    other.depends_on_point = False
    return other
