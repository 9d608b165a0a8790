"""The terminals of a network: generated ones, or those of a file with a `cell` axis."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from common.channels.network import draw_network_terminals
from common.channels.uma.deployment import BORESIGHTS, Deployment
from common.types import Complex, Integers, Real
from gmmfb.channels.sources import ALWAYS, Source
from gmmfb.channels.units import Units
from gmmfb.rng import stream

Track: TypeAlias = Callable[[int], Complex]
"""Gives a link's channel in a slot, (subbands, n_rx, n_tx)."""
_USUAL_ACTIVITY = 0.5  # A terminal's working SNR is the one it has if other cells send this often.
_MOST_OVERLOAD = 3
_BLOCK = 32  # Terminals that are generated together.


@dataclass(frozen=True, eq=False)
class User:
    """A terminal. Its links are scaled so that its usual interference and noise add up to 1.

    Attributes:
        cell: the one that serves it.
        position: in metres, as a complex number; NaN if it is not known.
        power: the long-term mean |h|^2 from its cell, which is so its usual SINR.
        noise: the variance of its noise alone.
        downlink: from its cell.
        neighbours: by cell: the links from those that interfere most.
        distant: (cells,): the mean |h|^2 from each of the remaining cells, and 0 for the others.
        uplink: to its cell, if that is known.
    """

    cell: int
    position: complex
    power: float
    noise: float
    downlink: Track
    neighbours: dict[int, Track]
    distant: Real
    uplink: Track | None = None

    @classmethod
    def of(
        cls,
        powers: Real,
        links: Mapping[int, Track],
        position: complex = complex("nan"),
        uplink: Track | None = None,
    ) -> "User":
        """Make one from all cells' powers and some links, its own first, in noise of variance 1."""
        cell = next(iter(links))
        usual = usual_interference_plus_noise(powers, cell)

        def scaled(track: Track) -> Track:
            return lambda slot: track(slot) * np.float32(usual**-0.5)

        distant = powers / usual
        distant[list(links)] = 0
        neighbours = {other: scaled(track) for other, track in links.items() if other != cell}
        own = scaled(links[cell])
        power = powers[cell] / usual
        return cls(
            cell, position, power, 1 / usual, own, neighbours, distant, uplink and scaled(uplink)
        )


def usual_interference_plus_noise(powers: Real, cell: int) -> float:
    """Return a terminal's usual interference plus its noise of 1, given each cell's power."""
    return float(1 + _USUAL_ACTIVITY * np.delete(powers, cell).sum())


class Network(ABC):
    """Cells, and an endless supply of terminals among them.

    Attributes:
        cells: how many.
        band_shape: (subbands, n_rx, n_tx).
        masts: (cells,): where each one's site is, as a complex number; empty if that is not known.
        units: of its band, its slots and its noise.
        most_load: the largest share of the resources that its terminals can keep in use.
    """

    cells: int
    band_shape: tuple[int, ...]
    masts: Complex
    seed: int
    units: Units
    most_load: float = 1

    @abstractmethod
    def users(self, use: str, drop: int) -> Iterator[User]:
        """Yield terminals. They are the same for the same arguments, and else independent."""


@dataclass(frozen=True)
class GeneratedNetwork(Network):
    """A hexagonal network, whose terminals' rays are summed for a slot when that is needed.

    Attributes:
        deployment: its set-up.
        layout: the `array`, `n_rx`, `subbands` and `speeds`.
        neighbours: how many cells interfere with a terminal through their own channels.
        seed: for the terminals.
    """

    deployment: Deployment
    layout: dict[str, Any]
    neighbours: int
    seed: int
    units: Units = Units()  # noqa: RUF009 (a tuple never changes)

    @cached_property
    def masts(self) -> Complex:  # type: ignore[override]
        """(cells,)."""
        return np.repeat(self.deployment.site_positions, len(BORESIGHTS))

    @property
    def cells(self) -> int:  # type: ignore[override]
        """Three for each site."""
        return len(self.masts)

    @property
    def band_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        """(subbands, n_rx, n_tx)."""
        return self.layout["subbands"], self.layout["n_rx"], int(np.prod(self.layout["array"]))

    def block(self, use: str, drop: int, number: int) -> list[User]:
        """Draw some of `users`."""
        rng = stream(self.seed, f"network: {use}", drop, number)
        drawn = draw_network_terminals(
            self.deployment, _BLOCK, rng, neighbours=self.neighbours, **self.layout
        )
        return [User.of(one.powers, one.downlinks, one.position, one.uplink) for one in drawn]

    def blocks_for(self, count: int) -> range:
        """Return the numbers of the blocks that hold so many terminals."""
        return range(-(-count // _BLOCK))

    def users(self, use: str, drop: int) -> Iterator[User]:
        """Yield terminals at independent places."""
        for number in itertools.count():
            yield from self.block(use, drop, number)


@dataclass(frozen=True, eq=False)
class RecordedNetwork(Network):
    """A file's terminals, of which one is picked at random whenever a new one is needed.

    Attributes:
        links: (terminals, cells, slots, subbands, n_rx, n_tx), in noise of variance 1. A track is
            played forth and back, so that it never jumps.
        powers: (terminals, cells): their mean |h|^2.
        neighbours: how many cells interfere with a terminal through their own channels.
        seed: for the picks.
    """

    links: Complex
    powers: Real
    neighbours: int
    seed: int
    units: Units
    masts: Complex = field(default_factory=lambda: np.zeros(0, complex))

    @property
    def most_load(self) -> float:  # type: ignore[override]
        """A cell is busy by its share of the terminals, and the fullest may be far overloaded."""
        members = np.bincount(self.powers.argmax(axis=1), minlength=self.cells)
        return float(np.minimum(_MOST_OVERLOAD * members / members.max(), 1).mean())

    @property
    def cells(self) -> int:  # type: ignore[override]
        """The length of the file's `cell` axis."""
        return self.links.shape[1]

    @property
    def band_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        """(subbands, n_rx, n_tx)."""
        return self.links.shape[3:]

    def _at_slot(self, terminal: int, cell: int, slot: int) -> Complex:
        last = self.links.shape[2] - 1
        return self.links[terminal, cell, abs((slot + last) % max(2 * last, 1) - last)]

    def user(self, terminal: int) -> User:
        """Return one of the file's terminals."""
        powers = self.powers[terminal]
        heard = np.argsort(-powers, kind="stable")[: self.neighbours + 1].tolist()
        return User.of(powers, {cell: partial(self._at_slot, terminal, cell) for cell in heard})

    def users(self, use: str, drop: int) -> Iterator[User]:
        """Yield the terminals in random order, and again in another."""
        rng = stream(self.seed, f"network: {use}", drop)
        while True:
            yield from map(self.user, rng.permutation(len(self.links)).tolist())


class OwnLinks(Source):
    """Some users' links to their own cells.

    Args:
        users: by their numbers. Users may come and go while it is in use.
        band_shape: the network's.
        reverse: it gives their uplinks, as if those were the downlinks.
    """

    def __init__(
        self, users: dict[int, User], band_shape: Sequence[int], reverse: bool = False
    ) -> None:
        self._users = users
        self._reverse = reverse
        self.terminals = len(users)
        self.band_shape = tuple(band_shape)
        self.powers = np.array([user.power for user in users.values()])

    @property
    def median_snr_db(self) -> float:
        """The median terminal's, without interference."""
        return float(
            np.median([10 * np.log10(one.power / one.noise) for one in self._users.values()])
        )

    def _track(self, terminal: int, is_uplink: bool) -> Track:
        user = self._users[terminal]
        track = user.uplink if is_uplink != self._reverse else user.downlink
        assert track is not None
        return track

    def at(self, slot: int, terminals: Integers) -> Complex:
        """Return some terminals' channels in a slot."""
        return np.array([self._track(terminal, False)(slot) for terminal in terminals])

    @property
    def uplink_slots(self) -> range | None:
        """All slots, if the users have an uplink."""
        return ALWAYS if all(user.uplink for user in self._users.values()) else None

    def uplink_at(self, slot: int, terminal: int) -> Complex:
        """Return a terminal's uplink in any slot."""
        return self._track(terminal, True)(slot)
