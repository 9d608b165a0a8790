"""What a method is given, and how it asks for a fit that other points may share."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bs_server.design.model import FeedbackModel, nearest_level
from bs_server.design.prior import fit_prior
from common.channels.grids import bands_of, folded
from common.channels.path_loss import (
    has_path_loss,
    own_snrs_db,
    snr_levels,
    terminal_powers,
)
from common.mimo.antennas import Panel, parse_array
from common.mimo.estimator import ChannelPrior
from common.mimo.pilots import dft_pilots, noise_variance, observe
from common.protocol.chain import Chain
from common.types import Complex, Integers, Real
from gmmfb.study.data import StudyData, digest_of
from gmmfb.study.estimates import estimated, predicted
from gmmfb.study.fingerprints import fingerprint, key_of
from gmmfb.study.kept import Arrays
from gmmfb.study.spec import Point
from gmmfb.study.timing import Timing

MOST_POWER = 1.001
"""Of a precoder. It leaves room for single precision."""
_NOISE_STREAM = 2  # Beside the seed, so that the pilots' noise shares no draws with a fit.


@dataclass(frozen=True)
class FitRequest:
    """A call `function(training, **settings)` that has to run before a task can.

    Attributes:
        name: a hash of all the rest, the values in the function's closure included.
    """

    function: Callable[..., Arrays]
    settings: dict[str, Any]
    seed: int
    downlink: bool
    name: str


class MissingFit(BaseException):
    """Ends a task that needs a fit. The study runs the fit, then the task again from its start."""

    def __init__(self, request: FitRequest) -> None:
        super().__init__(request)
        self.request = request


def fit_name(function: Callable[..., Arrays]) -> str:
    """Return what a fit's function is called, also behind a `partial`."""
    function = getattr(function, "func", function)
    return str(getattr(function, "__qualname__", type(function).__qualname__))


class Fits:
    """The results that a task has been given, by name, in the order in which it asked for them."""

    def __init__(self, results: dict[str, Arrays]) -> None:
        self._results = results
        self._claimed: set[str] = set()

    def result(self, request: FitRequest) -> Arrays:
        """Return a fit's arrays, or end the task with `MissingFit`."""
        name = request.name
        if name not in self._results:
            # A task asks for the same fits each time that it starts. So if it has passed one by,
            # this is that one, and running it has changed a variable in its closure.
            call, _ = name.split("-")
            passed_by = [
                known
                for known in self._results
                if known.startswith(call) and known not in self._claimed
            ]
            if not passed_by:
                raise MissingFit(request)
            self._results[name] = self._results[passed_by[0]]
            self._claimed.add(passed_by[0])
        self._claimed.add(name)
        return self._results[name]


@dataclass(frozen=True, eq=False)
class Sent:
    """The reports of terminals that hold a model of the service, one for each band.

    Attributes:
        model: the one that they encoded with.
        bodies: each report, or for a differential one the chain that it ends.
        gains: their gain levels.
        snrs_db: the SNRs that they were encoded for.
    """

    model: FeedbackModel
    bodies: Sequence[bytes | Chain]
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
        download_bytes: what a terminal needs from the base station before its first report.
        encode_seconds: the processor time for one report.
        sent: the reports of a built-in method, for a closed loop. Without them the loop schedules
            from the precoders and each layer's gain.
    """

    precoders: Complex
    bits: float | Real | None = None
    pilots: int | None = None
    estimates: Complex | None = None
    sent: Sent | None = None
    download_bytes: int | None = None
    encode_seconds: float | None = None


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

    def __init__(self, data: StudyData, seed: int, downlink: bool, fits: Fits) -> None:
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

    def _stands_for(self) -> object:
        """Say what counts in a fingerprint. The channels count through the study's own."""
        return self.seed, self._downlink

    def fit(
        self,
        function: Callable[..., Arrays],
        **settings: float | str | bool | tuple[float, ...] | None,
    ) -> Arrays:
        """Get the result of a fit, which is computed once per study and kept on disk.

        The caller is started again once the fit is there, so ask before doing anything slow.

        Args:
            function: called as `function(training, **settings)`. It returns arrays by name.
            **settings: numbers, text or None. Each different set of them is a fit of its own, as is
                each different set of values in the function's closure.

        Returns:
            The function's arrays.
        """
        call = key_of(fit_name(function), sorted(settings.items()), self.seed, self._downlink)
        name = f"{call}-{fingerprint(function)}"
        return self._fits.result(FitRequest(function, settings, self.seed, self._downlink, name))


class SchemeTraining(Training):
    """A `Training` that also tells the operating point, and notes whether that was asked for."""

    def __init__(self, case: "Case") -> None:
        super().__init__(case._data, case.seed, case._downlink, case._fits)
        self._point = case._whole_point
        self._levels = case.levels
        self.depends_on_point = False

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


def _fit_estimator(training: Training) -> Arrays:
    """Fit the prior that a refinement of the same uplink carries."""
    return vars(fit_prior(training.train_bands))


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
        timing: which slots of each track have a report, and which of those arrive.
        pilots_seen: the most pilots that the method has observed.
        url: the base station that a closed loop runs through, if any.
        eigenvectors: whether the channels are made of a file's eigenvectors, and have no gains.
    """

    def __init__(
        self,
        data: StudyData,
        point: Point,
        downlink: bool,
        fits: Fits,
        grid: Complex,
        learned_pilots: Callable[["Case"], Complex],
        url: str | None = None,
    ) -> None:
        super().__init__(data, point.seed, downlink, fits)
        self.url = url
        self.eigenvectors = data.eigenvectors
        self.memo = data.memo
        self._data = data
        self._whole_point = point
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

    def _stands_for(self) -> object:
        return super()._stands_for(), repr(self.point)

    def _take(self, point: Point, grid: Complex) -> None:
        self.point = point
        self.noise_variance = noise_variance(point.snr_db)
        self.grid = grid
        self.bands = bands_of(grid)
        self.channels = folded(grid)
        self.timing = Timing.of(point, *grid.shape[:2])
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
            part.timing = self.timing.part(terminals)
            yield terminals, factor, part

    def uplink_tracks(self) -> Complex:
        """Return an uplink grid to tune on, with terminals as far and as fast as the case's."""
        grid = self._data.tracks(self.point.speed, uplink=True)
        if not self._is_near_and_far:
            return self.train_grid if self._data.generator is None else grid
        return grid * np.float32((self._median_power / np.median(terminal_powers(grid))) ** 0.5)

    def on(self, grid: Complex, point: Point | None = None) -> "Case":
        """Move the case to other channels.

        Args:
            grid: (terminals, slots, subbands, n_rx, n_tx), at the scale of the case's own.
            point: the settings there; by default the same.

        Returns:
            A case with the same fits.
        """
        moved = copy.copy(self)
        moved.url = None
        moved._take(point or self.point, grid)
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

    def estimate_bands(self) -> Complex:
        """Estimate the channels from pilots on all ports, as NR's methods and a `Terminal` do.

        Returns:
            (samples, subbands, n_rx, n_tx). If the point has `predict`, each is the prediction that
            was made in its slot. Eigenvectors are a terminal's own result, and come as they are.
        """
        if self.eigenvectors:
            return self.bands.copy()
        prior = ChannelPrior(**self.fit(_fit_estimator))
        pilots = dft_pilots(self.array, self.panel.n_tx, element_order=self.element_order)
        self.pilots_seen = max(self.pilots_seen or 0, self.panel.n_tx)
        noise = self.noise_variance
        key = (digest_of(self.grid), noise, self.seed, self._downlink, *self._noise_streams)
        estimates = self.memo.once(
            ("estimates", key), lambda: estimated(prior, self.observe_bands(pilots), pilots, noise)
        )
        if ahead := self.point.ahead:

            def predict() -> Complex:
                by_slot = estimates.reshape(self.grid.shape)
                observations = self.observe_bands(pilots).reshape(self.grid.shape)
                return predicted(by_slot, observations, pilots, noise, ahead)

            return (
                self.memo.once(("predictions", key, ahead), predict)
                .reshape(self.bands.shape)
                .copy()
            )
        return estimates.copy()
