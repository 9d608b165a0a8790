"""Which differential report builds on which. `docs/protocol.md` gives the format.

Nothing here decodes a report, so a base station can follow a chain at the rate of plain reports.
"""

import zlib
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

from common.errors import InvalidInputError, PayloadError
from common.protocol.index import MOST_REPORT_BYTES, further_size, index_size, split_report

LONGEST_CHAIN = 64
"""The most reports in a chain, which bounds what is stored and decoded."""
NUMBERS = 256
"""A terminal numbers its reports in one byte, which wraps round."""
FRESH = 0
"""The gap of a report that builds on none."""
GAP_STARTS = (0, 48, 240, 253)
"""Where the first coded byte starts to stand for a gap of 0, 1, 2 and 3."""
_FEWEST_FURTHER = 2  # The number, and the first coded byte.


class DifferentialBody(bytes):
    """A body that only its `Chain` can decode. The type keeps it from passing for a refined one."""

    __slots__ = ()


def coded_size(report_bytes: int | None, bits: int) -> int:
    """Return how many bytes follow the index and the number in a body of `report_bytes`."""
    further = further_size(report_bytes, bits)
    if further < _FEWEST_FURTHER:
        raise InvalidInputError(
            f"report_bytes is {report_bytes}, which leaves a differential report no room; give "
            f"{index_size(bits) + _FEWEST_FURTHER} to {MOST_REPORT_BYTES}, such as 14"
        )
    return further - 1


class Chain(NamedTuple):
    """A fresh report, and the differential reports that build on it. It never changes.

    Each end keeps one for a terminal, and moves on with `after` when a report arrives. A
    `FeedbackModel`, a `Report` and `joint_precoders` take a chain wherever they take a body.

    Attributes:
        bits: B, the bits of the model's index.
        record: the reports' bodies, each behind one byte for its length.
        length: how many reports that is.
        number: that of the last one.
        is_open: whether the next report may build on the last one.
        unanswered: at a terminal, how many reports since then are not known to have arrived.

    Example:
        >>> import numpy as np
        >>> from bs_server import fit
        >>> from common import Chain, generate_channels, unit_power
        >>> from mt_client import RefinedEncoder
        >>> rng = np.random.default_rng(0)
        >>> layout = {"array": "4x1x2", "n_rx": 2, "subbands": 5}
        >>> uplink = generate_channels(500, rng, **layout).uplink
        >>> model = fit(uplink, bits=3, snr_db=10, array="4x1x2", link="nr", refine="multi-user")
        >>> track = unit_power(generate_channels(1, rng, slots=4, speeds=3, **layout).downlink)[0]
        >>> encoder = RefinedEncoder(model.gmm, model.refinement, snr_db=10)
        >>> chain = Chain(model.gmm.bits)
        >>> for channel in track:
        ...     chain = chain.after(encoder.encode_channel(channel, 8, chain=chain))
        >>> chain.length, model.subband_precoders(chain).shape
        (4, (5, 8, 2))
    """

    bits: int
    record: bytes = b""
    length: int = 0
    number: int = NUMBERS - 1
    is_open: bool = False
    unanswered: int = 0

    @classmethod
    def restored(cls, bits: int, record: bytes) -> "Chain":
        """Bring a stored chain back. It is closed, since later reports may have been lost with it.

        Args:
            bits: B, the bits of the model's index.
            record: a chain's `record`.

        Returns:
            The chain.
        """
        chain = cls(bits)
        for body in cls(bits, record).bodies():
            chain = chain.after(body)
        if chain.record != record:
            raise PayloadError("the record is not that of a chain; start again with a fresh report")
        return chain.closed()

    @property
    def check(self) -> str:
        """The CRC-32 of `record`, in 8 hexadecimal digits, by which the two ends compare chains."""
        return f"{zlib.crc32(self.record):08x}"

    @property
    def next_number(self) -> int:
        """The number of the terminal's next report."""
        return (self.number + self.unanswered + 1) % NUMBERS

    @property
    def next_gap(self) -> int:
        """How many reports the terminal's next one may reach back; 0 if it must be fresh."""
        gap = self.unanswered + 1
        can_build = self.is_open and self.length < LONGEST_CHAIN and gap < len(GAP_STARTS)
        return gap if can_build else FRESH

    def after(self, body: bytes) -> "Chain":
        """Take a report that has arrived.

        Args:
            body: the whole report, index included.

        Returns:
            A new chain if the report is fresh, and a longer one if it builds on this one's last
            report. If it builds on any other, the chain keeps its reports and is closed.
        """
        _, further = split_report(body, self.bits, refinable=True)
        if len(further) < _FEWEST_FURTHER:
            raise PayloadError(
                f"a differential report has at least {_FEWEST_FURTHER} bytes after its index; send "
                "more, or the index alone"
            )
        number = further[0]
        gap = bisect_right(GAP_STARTS, further[1]) - 1
        entry = len(body).to_bytes() + body
        if gap == FRESH:
            return Chain(self.bits, entry, 1, number, True)
        if self.is_open and number == self.number and self.record.endswith(entry):
            return self  # It was sent again, because its answer was lost.
        builds_on_last = (number - gap) % NUMBERS == self.number
        if self.is_open and builds_on_last and self.length < LONGEST_CHAIN:
            return Chain(self.bits, self.record + entry, self.length + 1, number, True)
        # Closing keeps a later report from fitting by chance, once the numbers have wrapped round.
        return self.closed()

    def is_ahead_of(self, body: bytes, bits: int, last_late: int | None = None) -> bool:
        """Tell whether a report is a fresh one that comes late, and would replace newer ones.

        A terminal that has restarted also sends a number that lies behind. But it goes on counting
        from there, so at most its first fresh report is taken for late.

        Args:
            body: the whole report, index included.
            bits: those of its index, which may be another model's.
            last_late: the number of the report before, if that was late.

        Returns:
            Whether to ignore it.
        """
        _, further = split_report(body, bits, refinable=True)
        if len(further) < _FEWEST_FURTHER or further[1] >= GAP_STARTS[1] or not self.record:
            return False
        if self.length == 1 and self.last_body() == body:  # Its answer was lost.
            return False
        number = further[0]
        # The chain has another report under this number, so the terminal has restarted.
        first = next(self.bodies())
        if number == first[index_size(self.bits)] and body != first:
            return False
        counts_on = last_late is not None and 0 < (number - last_late) % NUMBERS < len(GAP_STARTS)
        return (self.number - number) % NUMBERS < NUMBERS // 2 and not counts_on

    def after_loss(self) -> "Chain":
        """Return a terminal's chain after a report that is not known to have arrived."""
        return self._replace(unanswered=self.unanswered + 1)

    def closed(self) -> "Chain":
        """Return the chain with its reports, of which no later one may build on any."""
        return self._replace(is_open=False)

    def bodies(self) -> Iterator[bytes]:
        """Return the bodies of the chain's reports in turn, the fresh one first."""
        start = 0
        while start < len(self.record):
            end = start + 1 + self.record[start]
            yield self.record[start + 1 : end]
            start = end

    def last_body(self) -> bytes:
        """Return the last report's body, or raise `InvalidInputError` if there is none."""
        if not self.record:
            raise InvalidInputError(
                "the chain has no report yet; keep the result of chain.after(body), starting with "
                "a fresh report"
            )
        *_, last = self.bodies()
        return last


def check_chain(chain: Chain, bits: int) -> None:
    """Refuse a chain that was started for another size of index."""
    if chain.bits != bits:
        raise InvalidInputError(
            f"the chain is for an index of {chain.bits} bits, and the model has {bits}; start it "
            "as "
            "Chain(model.gmm.bits)"
        )
