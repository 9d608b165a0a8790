"""What the built-in schemes have in common. The simulator knows them only as a `Scheme`."""

import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

from gmmfb.config.settings import Point
from gmmfb.fitting.training import SchemeTraining, Training
from gmmfb.schemes.registry import Method, Style, scheme_method
from gmmfb.schemes.scheme import Scheme


class BuiltIn(Scheme):
    """A scheme that encodes in batches, and whose copies share all that was fitted.

    Args:
        observes: as for any `Scheme`.

    Attributes:
        keys: the settings of the group `method` that it has.
        uses: the `OPTIONAL` settings that it depends on, beside those of what it observes.
        band_shape: once it is fitted, the channels' (subbands, n_rx, n_tx).
        pilot_energy: once it is fitted, the point's.
    """

    keys: ClassVar[tuple[str, ...]] = ()
    uses: tuple[str, ...] = ()
    is_stateless = True

    def __init__(self, observes: str | tuple[str, ...] = "estimate") -> None:
        self.observes = observes
        self._by_snr: dict[float, Self] = {}

    def check(self, training: Training, point: Point) -> None:
        """Refuse a point at which it cannot run, before anything is fitted."""

    def fit(self, training: SchemeTraining) -> None:
        """Note the channels' shape and the pilots' energy."""
        self.band_shape = training.band_shape
        self.pilot_energy = training.point.pilot_energy

    def start(self) -> None:
        """Set a copy up for its `terminal_snr_db`."""

    def copy_for_terminal(self, snr_db: float) -> Self:
        """Return the copy for one end of one terminal's link."""
        if snr_db in self._by_snr:
            return self._by_snr[snr_db]
        copied = copy.copy(self)
        copied.terminal_snr_db = snr_db
        copied.start()
        if self.is_stateless:  # Terminals of one SNR can share it.
            self._by_snr[snr_db] = copied
        return copied

    def encode(self, channel: Any) -> Any:
        """Make one report, as a batch of one."""
        bodies = self.encode_many([channel] if isinstance(channel, tuple) else channel[None])
        assert bodies is not None
        return bodies[0]

    def download_bytes(self) -> int | None:
        """Return None, for a scheme without a download of its own."""
        return None

    def as_method(self, label: str, colour: str, marker: str, **more: Any) -> Method:
        """Return the registry's entry. `more` has further fields, or its style's `variant`."""
        entry = scheme_method(label, self)
        style = Style(colour, marker, variant=more.pop("variant", 0))
        uses = (*entry.uses, *self.uses)
        return replace(entry, style=style, keys=self.keys, uses=uses, check=self.check, **more)


def from_both_sources(
    name: str, kind: Any, label: str, *look: str, **more: Any
) -> dict[str, Method]:
    """Return a scheme twice: on the true channel (h), and on the estimate from noisy pilots (y)."""
    return {
        f"{name}-h": kind("channel").as_method(f"{label}, true channel", *look, variant=1, **more),
        f"{name}-y": kind("estimate").as_method(f"{label}, noisy pilots", *look, **more),
    }
