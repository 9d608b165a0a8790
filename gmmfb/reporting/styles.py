"""Each method's colour and marker, which stay the same from figure to figure.

Methods that are compared with each other differ in their markers, so figures work in greyscale too.
"""

import re
import zlib
from collections.abc import Iterable
from typing import Any

from gmmfb.reporting.figures import COLOURS
from gmmfb.schemes.catalogue import find_method

_COLOUR_NAMES = ("red", "blue", "green", "pink", "orange", "sky", "black", "grey")
# No built-in method has any of these.
_USER_COLOURS = ("#7B3294", "#8C510A", "#01665E", "#253494", "#4D7300")
_USER_MARKERS = ("*", "p", "d", "h", (4, 1, 0), (6, 1, 0))  # The last two are stars.
# These look small.
_LARGER = dict.fromkeys(_USER_MARKERS, 6.0) | dict.fromkeys("1234|+xPXpdh", 5.0)
_MARKER_POINTS = 4
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (1, 3)))
_FILLS = ("full", "none", "left", "bottom", "right", "top")


def _stem(name: str) -> str:
    """Return a method's name without the suffixes of its variants."""
    return re.sub("(-turns|-dl)+$", "", name)


class CurveStyles:
    """Styles the curves of one panel.

    Args:
        methods: the names of all that it shows.
    """

    def __init__(self, methods: Iterable[str]) -> None:
        self._styles: dict[str, tuple[Any, Any]] = {}
        self._taken: set[tuple[Any, int]] = set()
        for name in sorted(methods):
            colour, marker, _ = find_method(name).style
            if colour:
                self._styles[_stem(name)] = COLOURS[_COLOUR_NAMES.index(colour)], marker
            elif _stem(name) not in self._styles:
                self._styles[_stem(name)] = self._users_look(_stem(name))

    def _users_look(self, stem: str) -> tuple[Any, Any]:
        """Let the name choose. Only if another of the user's has that does it move on."""
        look = []
        choices: tuple[Any, ...]
        for part, choices in enumerate((_USER_COLOURS, _USER_MARKERS)):
            first = zlib.crc32(stem.encode()) % len(choices)
            used = {other[part] for other in self._styles.values()}
            free = (one for one in (*choices[first:], *choices[:first]) if one not in used)
            look.append(next(free, choices[first]))
        return look[0], look[1]

    def style(self, method: str) -> dict[str, Any]:
        """Style a method's next curve. Each further one has other dashes and another fill."""
        variant = find_method(method).style.variant
        colour, marker = self._styles[_stem(method)]
        while (marker, variant) in self._taken:
            variant += 1
        self._taken.add((marker, variant))
        return {
            "color": colour,
            "marker": marker,
            "markersize": _LARGER.get(marker, _MARKER_POINTS),
            "linestyle": _DASHES[variant % len(_DASHES)],
            "fillstyle": _FILLS[variant % len(_FILLS)],
        }
