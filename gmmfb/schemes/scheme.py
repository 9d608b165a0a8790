"""The interface of a feedback scheme, which the built-in ones and anyone's own share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from common.caches import array_bytes
from common.types import Complex
from gmmfb.parts.part import Part

if TYPE_CHECKING:
    from bs_server.design.model import FeedbackModel

Body: TypeAlias = bytes | str
"""What a terminal sends: bytes, or a string of `0` and `1`."""
OBSERVABLE = ("estimate", "pilots", "channel", "slot", "terminal")


class Scheme(Part):
    """A way to report a channel in bits. Subclass it, and give it a `name`, `encode` and `decode`.

    Put instances into the `methods` of `compare`, `simulate` or a study. The scheme is fitted once.
    Each terminal then gets one copy to encode and another to decode, so only the body passes
    between them, and both may keep state along a track. Its bits are counted from the bodies.

    Attributes:
        observes: what `encode` gets. `estimate` is the channel estimate, `pilots` the observation
            `Y = H @ pilots + N` itself, and `channel` the true channel. `slot` and `terminal` are
            their numbers. A tuple of these names gets a tuple.
        remembers: its reports build on earlier slots, so it needs tracks.
        is_stateless: neither end keeps anything from one report to the next. Reports that would be
            replaced before their first use are then not made, which saves time.
        prediction_slots: if these are given, the estimate is a stack of predictions, one for each
            of these distances in slots.
        scales_with_snr: a report depends only on the channel over the noise. `encode_many` then
            gets terminals of all SNRs in one batch.
        service_model: if the bodies are reports of a `FeedbackModel`, that model. The base
            station's own decoder then takes the place of `decode`.

    Example:
        >>> import numpy as np
        >>> from common import generate_channels
        >>> from gmmfb import Scheme, compare
        >>> class BestPort(Scheme):
        ...     name = "best-port"
        ...
        ...     def encode(self, channel):
        ...         return f"{np.linalg.norm(channel, axis=(0, 1)).argmax():03b}"
        ...
        ...     def decode(self, body):
        ...         return np.eye(8)[None, :, int(body, 2), None]
        >>> cell = generate_channels(700, np.random.default_rng(0), array=(8, 1), n_rx=2)
        >>> results = compare(cell.uplink[:500], cell.downlink[500:], methods=[BestPort()])
        >>> results["best-port"]["mean_bits"]
        3.0
    """

    observes: str | tuple[str, ...] = "estimate"
    remembers: bool = False
    is_stateless: bool = False
    prediction_slots: Sequence[int] | None = None
    scales_with_snr: bool = False
    service_model: "FeedbackModel | None" = None

    def encode(self, channel: Any) -> Any:
        """Make a report, at the terminal.

        Args:
            channel: what the scheme `observes`. By default that is the estimate that all `-y`
                methods share, (subbands, n_rx, n_tx), of a cell with mean |h|^2 = 1. If the scheme
                has its own `pilots`, it is the estimate of `H @ pilots`, (subbands, n_rx, n_p).

        Returns:
            Bytes, or a string of `0` and `1`. None is silence: it costs no bits, and the base
            station keeps what it has.
        """
        raise NotImplementedError("define encode(self, channel)")

    def decode(self, body: Any) -> Complex:
        """Turn a report into precoders, at the base station.

        Args:
            body: as `encode` returned it.

        Returns:
            (subbands or 1, n_tx, rank), of power at most 1 in each subband. With one more axis in
            front, they are for the slots from the report's first use on, and the last are held.
        """
        raise NotImplementedError("define decode(self, body)")

    def pilots(self, uplink: Complex) -> Complex | None:
        """Choose this terminal's pilots for its next report, at the base station.

        Args:
            uplink: (slots, subbands, n_rx, n_tx): its noisy uplink in up to 24 slots, the present
                one last, in the downlink orientation.

        Returns:
            (subbands or 1, n_tx, n_p), each with a mean power of at most 1 over the subbands. They
            are counted for this terminal alone. By default None, for the cell's shared pilots.
        """
        return None

    def encode_many(self, channels: Any) -> Sequence[Any] | None:
        """Make many reports at once. A scheme that keeps no state may define this, for speed.

        Args:
            channels: what `encode` would get, for any terminals with one SNR, along a first axis.

        Returns:
            What `encode` would return for each; by default None, so that `encode` is called.
        """
        return None

    def observe_slot(self, channel: Any) -> None:
        """Take in a slot that has pilots, but in which no report is due.

        Args:
            channel: what `encode` would get.
        """

    def terminal_estimates(self, channels: Any) -> Complex | None:
        """Tell what terminals take their channels to be. That gives their gains and the NMSE.

        Args:
            channels: as for `encode_many`.

        Returns:
            (terminals, subbands, n_rx, n_tx). By default None: a scheme that observes only pilots
            then has no NMSE, and its gains come from a linear estimate.
        """
        return None

    def stated_bits(self, body: Any) -> float | None:
        """Count a report's bits. A scheme that defines this may return any object from `encode`.

        Args:
            body: as `encode` returned it.

        Returns:
            By default the body's length in bits. None marks a bound, which has no bit stream.
        """
        return len(body) if isinstance(body, str) else 8 * len(body)

    def service_gain(self, channel: Any) -> int:
        """Measure the gain that goes with a report of the `service_model`.

        Args:
            channel: what `encode` got.

        Returns:
            A level from 0 to 31, as from `mt_client.Encoder.gain`.
        """
        raise NotImplementedError("define service_gain(self, channel)")

    def lost(self) -> None:
        """Learn, at the terminal, that a report did not arrive. It does so after the run's delay.

        That is its last report, unless the delay is longer than the report period.
        """

    def lost_earlier(self, reports_since: int) -> None:
        """Do what `lost` does, for a scheme that needs to know which report it was.

        Args:
            reports_since: how many the terminal has made after the lost one.
        """
        self.lost()

    def download_bytes(self) -> int | None:
        """Return what a terminal must download; by default all arrays of the fitted scheme."""
        return array_bytes(self)

    def parameter_count(self) -> int | None:
        """Return how many learned numbers a terminal holds, for the table; by default unknown."""
        return None

    def encode_flops(self) -> float | None:
        """Return the real operations of one report, for the table; by default unknown."""
        return None


def observed_by(scheme: Scheme | type[Scheme]) -> tuple[str, ...]:
    """Return the names of all that a scheme observes."""
    return (scheme.observes,) if isinstance(scheme.observes, str) else tuple(scheme.observes)
