"""Make a grid without holes from tracks that are padded, of unequal length, or have gaps."""

from typing import NamedTuple

import numpy as np

from common.types import Booleans, Integers

_FEW = 0.25  # If no more than this share of the tracks is short, the others are not cut for them.


class Windows(NamedTuple):
    """The part of each track that is kept.

    Attributes:
        terminals: those that have such a part.
        slots: (terminals, length).
        too_short: how many tracks are shorter than that.
        with_gaps: how many have a gap within it.
        shortest, longest: the tracks' lengths, from the first to the last slot with a channel.
    """

    terminals: Integers
    slots: Integers
    too_short: int
    with_gaps: int
    shortest: int
    longest: int


def within_tracks(is_live: Booleans) -> Booleans:
    """Mark the (terminals, slots) from each track's first live slot to its last."""
    has_begun = np.logical_or.accumulate(is_live, axis=1)
    return has_begun & np.logical_or.accumulate(is_live[:, ::-1], axis=1)[:, ::-1]


def common_windows(is_live: Booleans, asked: int | None) -> Windows:
    """Choose one length for all tracks, and find those that are unbroken for so long.

    Args:
        is_live: (terminals, slots): where there is a channel.
        asked: the length. By default it is the longest, unless a shorter keeps many more terminals.
    """
    spans = within_tracks(is_live).sum(axis=1)
    lengths = spans[spans > 0]
    length = lengths.max()
    if asked:
        length = min(asked, length)
    elif np.mean(lengths < length) > _FEW:
        # A stub of a track must not take the others' slots with it.
        length = lengths[2 * lengths >= np.median(lengths)].min()

    long_enough = np.flatnonzero(spans >= length)
    slots = is_live[long_enough].argmax(axis=1)[:, None] + np.arange(length)
    is_unbroken = np.asarray(is_live[long_enough[:, None], slots].all(axis=1))
    return Windows(
        long_enough[is_unbroken],
        slots[is_unbroken],
        too_short=len(lengths) - len(long_enough),
        with_gaps=int(np.sum(~is_unbroken)),
        shortest=int(lengths.min()),
        longest=int(lengths.max()),
    )
