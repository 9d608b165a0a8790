"""Where channels come from, a slot at a time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from common.channels.grids import evenly_spaced
from common.channels.path_loss import terminal_powers
from common.channels.uma.taps import TappedDelayLine
from common.mimo.hermitian import adjoint
from common.mimo.pilots import complex_normal
from common.types import Complex, Integers, Real

UPLINK_SLOTS = 24
"""How many of a terminal's last uplink slots the base station keeps."""
_POWER_SLOTS = 10  # Endless tracks have their power measured on so many slots.
_SURVEYED_TERMINALS = 200
_PATHS_PER_PART = 6
_SURVEYED_LAGS = 4
ALWAYS = range(-(2**30), 2**30)
"""The slots of an endless track."""
_FAR_TURN = 100  # In radians. Paths that have turned so far have lost their phases.
_PROBES = 30
_TURNS = np.linspace(0, 8**0.5, 30) ** 2  # In radians, and densest where the curve bends.


class Source(ABC):
    """The channels of some terminals.

    Attributes:
        terminals: how many there are.
        band_shape: (subbands, n_rx, n_tx).
        slots: the length of their tracks; None if they are endless.
    """

    terminals: int
    band_shape: tuple[int, ...]
    slots: int | None = None

    @abstractmethod
    def at(self, slot: int, terminals: Integers) -> Complex:
        """Return some terminals' channels in a slot, (terminals, subbands, n_rx, n_tx)."""

    @property
    def uplink_slots(self) -> range | None:
        """The slots in which the terminals' own uplink is known, if it is in any."""
        return None

    def uplink_at(self, slot: int, terminal: int) -> Complex:
        """Return a terminal's uplink in one of `uplink_slots`, in the downlink orientation."""
        raise NotImplementedError

    def grid(self, slots: int, terminals: Integers) -> Complex:
        """Return the first slots of some terminals, (terminals, slots, subbands, n_rx, n_tx)."""
        return np.stack([self.at(slot, terminals) for slot in range(slots)], axis=1)

    @cached_property
    def powers(self) -> Real:
        """Each terminal's long-term mean |h|^2."""
        everyone = np.arange(self.terminals)
        by_slot = [terminal_powers(self.at(slot, everyone)) for slot in range(_POWER_SLOTS)]
        return np.mean(by_slot, axis=0)


class Recorded(Source):
    """Tracks that are held whole, as a file's are.

    Args:
        grid: (terminals, slots, subbands, n_rx, n_tx).
        uplink: the same terminals' uplink. If it has as many slots or more, the two end together.
            If it has fewer, it ends with the tracks' first slot.
    """

    def __init__(self, grid: Complex, uplink: Complex | None = None) -> None:
        self._grid = grid
        self._uplink = uplink
        self.terminals = len(grid)
        self.slots = grid.shape[1]
        self.band_shape = grid.shape[2:]

    def at(self, slot: int, terminals: Integers) -> Complex:
        """Return some terminals' channels in a slot."""
        return self._grid[terminals, slot]

    @property
    def arrays(self) -> list[Complex]:
        """All that it holds."""
        return [self._grid] if self._uplink is None else [self._grid, self._uplink]

    def grid(self, slots: int, terminals: Integers) -> Complex:
        """Return the first slots of some terminals."""
        return self._grid[terminals, :slots]

    @property
    def uplink_slots(self) -> range | None:
        """The slots of the uplink, counted as those of the tracks."""
        if self._uplink is None:
            return None
        count = self._uplink.shape[1]
        end = self._grid.shape[1] if count >= self._grid.shape[1] else 1
        return range(end - count, end)

    def uplink_at(self, slot: int, terminal: int) -> Complex:
        """Return a terminal's uplink in one of `uplink_slots`."""
        assert self._uplink is not None and self.uplink_slots is not None
        return self._uplink[terminal, self.uplink_slots.index(slot)]

    @cached_property
    def powers(self) -> Real:
        """Each terminal's mean |h|^2."""
        return terminal_powers(self._grid)


class Generated(Source):
    """Terminals whose rays are summed for each slot, at a mean |h|^2 of 1.

    Args:
        links: each terminal's paths, and those of its link in the other direction.
        slots: where the tracks end; None for never.

    Attributes:
        ports: the order in which the base station's antennas are given; by default NR's.
    """

    ports: Integers | slice = slice(None)

    def __init__(
        self, links: Sequence[tuple[TappedDelayLine, TappedDelayLine]], slots: int | None
    ) -> None:
        self._links = links
        self.terminals = len(links)
        self.slots = slots
        self.band_shape = links[0][0](0).shape
        self._scale = np.float32(1)
        unscaled_powers = self.powers
        self._scale = np.float32(unscaled_powers.mean() ** -0.5)
        self.powers = unscaled_powers / unscaled_powers.mean()

    def at(self, slot: int, terminals: Integers) -> Complex:
        """Return some terminals' channels in a slot."""
        bands = np.array([self._links[terminal][0](slot) for terminal in terminals])
        return bands[..., self.ports] * self._scale

    @property
    def uplink_slots(self) -> range | None:
        """All slots, also those before the tracks start."""
        return ALWAYS

    def uplink_at(self, slot: int, terminal: int) -> Complex:
        """Return a terminal's uplink in any slot."""
        return self._links[terminal][1](slot) * self._scale


def _correlations(tracks: Complex, lags: Integers) -> Real:
    """Return how alike a grid's slots are at some distances, (terminals, lags).

    The magnitude does not mind a phase that is common to a whole slot.
    """
    rows = tracks.reshape(*tracks.shape[:2], -1)
    rows = rows / np.linalg.norm(rows, axis=2, keepdims=True)
    return np.transpose([np.abs(np.vecdot(rows[:, :-lag], rows[:, lag:])).mean(1) for lag in lags])


class SetInMotion(Source):
    """Snapshots that move, where the uplink has no tracks to choose a setting on.

    A band is taken apart in its own eigenbases over the subbands and the ports. Each part stands
    for a few paths of one delay and direction, which have Doppler shifts as in Jakes' model.

    Args:
        bands: (terminals, subbands, n_rx, n_tx).
        like: tracks whose speeds they take, in turn. Nothing else of those is used.
        rng: for the paths.
    """

    def __init__(self, bands: Complex, like: Source, rng: np.random.Generator) -> None:
        self.terminals, subbands, _, n_tx = bands.shape
        self.band_shape = bands.shape[1:]
        by_subband = bands.reshape(len(bands), subbands, -1)
        by_port = bands.reshape(len(bands), -1, n_tx)
        self._taps = np.linalg.eigh(by_subband @ adjoint(by_subband))[1]
        self._beams = np.linalg.eigh(adjoint(by_port) @ by_port)[1]
        in_taps = (adjoint(self._taps) @ by_subband).reshape(by_port.shape)
        self._parts = in_taps @ self._beams  # (terminals, subbands * n_rx, n_tx)

        shape = (_PATHS_PER_PART, *self._parts.shape)
        self._cosines = np.cos(2 * np.pi * rng.random(shape, np.float32))
        # The weights add up to 1, so slot 0 is the snapshot. So do their powers, on the mean.
        draws = complex_normal(shape, rng)
        self._weights = (draws - draws.mean(axis=0)) / _PATHS_PER_PART**0.5 + 1 / _PATHS_PER_PART
        self._turns = np.resize(self._turns_like(like), len(bands))

    def _turned(self, turns: Real, terminals: Integers) -> Complex:
        """Return bands whose paths have turned by up to `turns`, in radians."""
        phases = turns.astype(np.float32)[:, None, None] * self._cosines[:, terminals]
        fading = (self._weights[:, terminals] * (np.cos(phases) + 1j * np.sin(phases))).sum(axis=0)
        in_taps = (self._parts[terminals] * fading) @ adjoint(self._beams[terminals])
        by_subband = in_taps.reshape(len(terminals), self.band_shape[0], -1)
        return (self._taps[terminals] @ by_subband).reshape(-1, *self.band_shape)

    def _turns_like(self, source: Source) -> Real:
        """Find the turns in a slot under which the bands age as a source's terminals do."""
        slots = min(source.slots or _POWER_SLOTS, _POWER_SLOTS)
        if slots == 1:
            return np.zeros(1)
        lags = np.arange(1, min(slots, _SURVEYED_LAGS + 1))
        surveyed = evenly_spaced(source.terminals, min(source.terminals, _SURVEYED_TERMINALS))
        wanted = _correlations(source.grid(slots, surveyed), lags)

        # Measure how alike a band stays against its turn, and take the turn that fits all lags.
        probes = np.arange(min(self.terminals, _PROBES))
        turned = np.stack([self._turned(np.full(len(probes), turn), probes) for turn in _TURNS], 1)
        curve = [_correlations(turned[:, [0, at]], lags[:1]).mean() for at in range(len(_TURNS))]
        candidates = np.linspace(0, _TURNS[-1], 1000)
        expected = np.interp(np.outer(candidates, lags), _TURNS, curve)
        return candidates[((wanted[:, None] - expected) ** 2).sum(axis=2).argmin(axis=1)]

    def at(self, slot: int, terminals: Integers) -> Complex:
        """Return some terminals' channels in a slot."""
        return self._turned(slot * self._turns[terminals], terminals)

    @property
    def uplink_slots(self) -> range | None:
        """All slots, also those before the tracks start."""
        return ALWAYS

    def uplink_at(self, slot: int, terminal: int) -> Complex:
        """Return the same paths at other phases, which is what the other link has."""
        terminals = np.array([terminal])
        return self._turned(slot * self._turns[terminals] + _FAR_TURN, terminals)[0]
