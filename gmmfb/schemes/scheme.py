"""The interface of a feedback scheme, which the built-in ones and anyone's own share."""

from collections.abc import Sequence
from typing import Any, Self, TypeAlias

from common.caches import array_bytes
from common.types import Complex
from gmmfb.fitting.training import SchemeTraining

Body: TypeAlias = bytes | str
"""What a terminal sends: bytes, or a string of `0` and `1`."""


class Scheme:
    """A way to report a channel in bits. Subclass it, and give it a `name`, `encode` and `decode`.

    Put instances into the `methods` of `compare`, `simulate` or a study. The scheme is fitted once.
    Each terminal then gets one copy to encode and another to decode, so only the body passes
    between them, and both may keep state along a track. Its bits are counted from the bodies.

    Attributes:
        name: for results.
        label: for plots; by default the name.
        remembers: its reports build on earlier slots, so it needs tracks.
        version: any text. With one, its results are kept on disk until you change the text.
        terminal_snr_db: the SNR in dB of the terminal that a copy serves. It is set after `fit`.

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

    name: str
    label: str | None = None
    remembers: bool = False
    version: str | None = None
    terminal_snr_db: float
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """Note the constructor's arguments, so that a study can sweep them."""
        scheme = super().__new__(cls)
        vars(scheme)["_arguments"] = arguments, keywords
        return scheme

    def fit(self, training: SchemeTraining) -> None:
        """Learn from the uplink. By default there is nothing to learn.

        Args:
            training: a `Training`, such as `training.train_bands` (samples, subbands, n_rx, n_tx).
                A scheme that reads `training.point` is fitted for each operating point.
        """

    def encode(self, channel: Complex) -> Body | None:
        """Make a report, at the terminal.

        Args:
            channel: (subbands, n_rx, n_tx): the estimate that all `-y` methods share, of a cell
                with mean |h|^2 = 1. If the scheme has its own `pilots`, it is the estimate of the
                channel through those, (subbands, n_rx, n_p).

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

    def encode_many(self, channels: Complex) -> Sequence[Body | None] | None:
        """Make many reports at once. A scheme that keeps no state may define this, for speed.

        Args:
            channels: (samples, subbands, n_rx, n_tx), of any terminals with one SNR.

        Returns:
            What `encode` would return for each; by default None, so that `encode` is called.
        """
        return None

    def lost(self) -> None:
        """Learn, at the terminal, that the last report did not arrive."""

    def download_bytes(self) -> int:
        """Return what a terminal must download; by default all arrays of the fitted scheme."""
        return array_bytes(self)

    def parameter_count(self) -> int | None:
        """Return how many learned numbers a terminal holds, for the table; by default unknown."""
        return None

    def encode_flops(self) -> float | None:
        """Return the real operations of one report, for the table; by default unknown."""
        return None
