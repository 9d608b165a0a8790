"""What the built-in schemes have in common."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Self

from gmmfb.config.settings import Point
from gmmfb.fitting.training import Training
from gmmfb.schemes.functions import Surroundings
from gmmfb.schemes.registry import Method
from gmmfb.schemes.scheme import Scheme
from gmmfb.simulator.codec import Codec, Sensed
from gmmfb.terminal.acquisition import PilotObservation

SOURCES = {"h": ("true channel", False), "y": ("noisy pilots", True)}
"""For the last letter of a method's name: its words, and whether it observes pilots."""


class BuiltIn(Codec, Scheme):
    """A `Scheme` that the simulator trusts. It may also choose what its terminals observe.

    Args:
        from_pilots: it gets the shared estimate, and not the true channel.

    Attributes:
        keys: the settings of the group `method` that it has.
        uses: which of `bits`, `pilots`, `pilot_set` and `mixture` it depends on.
        is_served: a base station takes its reports.
        is_stateless: terminals of one SNR can share a copy.
        band_shape: once it is fitted, the channels' (subbands, n_rx, n_tx).
    """

    keys: ClassVar[tuple[str, ...]] = ()
    uses: tuple[str, ...] = ()
    is_served = False
    is_stateless = True
    band_shape: tuple[int, ...]

    def __init__(self, from_pilots: bool = True) -> None:
        self.from_pilots = from_pilots
        self.on_all_ports = self.has_estimates = from_pilots
        self._by_snr: dict[float, Self] = {}

    def check(self, training: Training, point: Point) -> None:
        """Refuse a point at which it cannot run, before anything is fitted."""

    def fitted(self, around: Surroundings) -> Self:
        """Return a copy that is fitted for a point."""
        scheme = copy.copy(self)
        scheme._by_snr = {}
        scheme.band_shape = (around.training.subbands, *around.training.train.shape[1:])
        scheme.fit(around.training)
        return scheme

    def start(self) -> None:
        """Set a copy up for its `terminal_snr_db`."""

    def for_terminal(self, snr_db: float) -> Self:
        """Return the copy for one end of one terminal's link."""
        if snr_db in self._by_snr:
            return self._by_snr[snr_db]
        end = super().for_terminal(snr_db)
        end.start()
        if self.is_stateless:
            self._by_snr[snr_db] = end
        return end

    def sense(self, sight: PilotObservation, stations: Sequence[Self]) -> Sensed:
        """Give the terminals the shared estimate, or their true channels."""
        if self.from_pilots:
            return super().sense(sight, stations)
        channels = sight.channels
        return Sensed(channels, lambda: channels)

    def encode(self, channel: Any) -> Any:
        """Make one report, as a batch of one."""
        bodies = self.encode_many(channel[None])
        assert bodies is not None
        return bodies[0]

    def as_method(self, label: str) -> Method:
        """Return the entry for the registry."""
        return Method(
            label,
            self.fitted,
            keys=self.keys,
            uses=(*self.uses, "predict") if self.on_all_ports else self.uses,
            check=self.check,
            is_served=self.is_served,
            remembers=self.remembers,
            has_own_pilots=self.has_own_pilots,
        )


def from_both_sources(name: str, label: str, kind: Any, **options: Any) -> dict[str, Method]:
    """Return a scheme twice: on the true channel (h), and on noisy pilots (y)."""
    make = partial(kind, **options)
    return {
        f"{name}-{suffix}": make(from_pilots=from_pilots).as_method(f"{label}, {source}")
        for suffix, (source, from_pilots) in SOURCES.items()
    }
