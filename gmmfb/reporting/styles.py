"""Each method's colour and marker, which stay the same from figure to figure.

Methods that are compared with each other differ in their markers, so figures work in greyscale too.
"""

import zlib
from collections.abc import Iterable
from typing import Any

from gmmfb.reporting.figures import COLOURS
from gmmfb.schemes.catalogue import find_method
from gmmfb.schemes.registry import DOWNLINK_SUFFIX, TURNS_SUFFIX

_RED, _BLUE, _GREEN, _PINK, _ORANGE, _SKY, _BLACK, _GREY = COLOURS
# By the name without its -h or -y.
_BUILT_IN = {
    "gmm": (_RED, "P"),
    "gmm-pgd": (_RED, "P"),
    "gmm-lau": (_PINK, "X"),
    "gmm-redesign": (_ORANGE, "8"),
    "tuned": (_GREEN, "^"),
    "tuned-fixed": (_GREEN, "1"),
    "refined": (_ORANGE, "D"),
    "differential": (_RED, "o"),
    "nr": (_BLUE, "s"),
    "nr-etype2": (_SKY, "s"),
    "nr-type1": (_PINK, "v"),
    "nr-type1-subband": (_PINK, "2"),
    "nr-doppler": (_GREEN, ">"),
    "nr-portsel": (_BLACK, "<"),
    "lloyd-pgd": (_BLACK, "o"),
    "lloyd-lau": (_BLUE, "D"),
    "lloyd-pgd-gmm": (_BLUE, ">"),
    "lloyd-pgd-scov": (_SKY, "<"),
    "lloyd-pgd-omp": (_GREY, "X"),
    "uniform": (_GREY, "|"),
    "no-feedback": (_GREY, "x"),
    "eigenspace": (_BLACK, "+"),
    "water-filling": (_BLACK, "3"),
    "perfect": (_BLACK, "4"),
    "mu-wmmse": (_RED, "o"),
    "mu-rci": (_ORANGE, "D"),
    "mu-turns": (_GREEN, "^"),
    "mu-conventional": (_BLUE, "s"),
    "mu-perfect": (_BLACK, "+"),
}
# No built-in method has any of these.
_USER_COLOURS = ("#7B3294", "#8C510A", "#01665E", "#253494", "#4D7300")
_USER_MARKERS = ("*", "p", "d", "h", (4, 1, 0), (6, 1, 0))  # The last two are stars.
# These look small.
_LARGER = dict.fromkeys(_USER_MARKERS, 6.0) | dict.fromkeys("1234|+xPXpdh", 5.0)
_MARKER_POINTS = 4
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (1, 3)))
_FILLS = ("full", "none", "left", "bottom", "right", "top")
# A variant has its method's colour and marker, and these of the dashes and fills.
_VARIANTS = {TURNS_SUFFIX: 3, DOWNLINK_SUFFIX: 2, "-h": 1, "-y": 0}


def _stem(name: str) -> tuple[str, int]:
    """Part a method's name from the number of its variant."""
    variant = 0
    is_built_in = find_method(name).is_built_in
    for suffix, number in _VARIANTS.items():
        is_variant = is_built_in or suffix in (TURNS_SUFFIX, DOWNLINK_SUFFIX)
        if is_variant and name.endswith(suffix) and name not in _BUILT_IN:
            name, variant = name.removesuffix(suffix), variant + number
    return name, variant


class CurveStyles:
    """Styles the curves of one panel.

    Args:
        methods: the names of all that it shows.
    """

    def __init__(self, methods: Iterable[str]) -> None:
        self._styles: dict[str, tuple[Any, Any]] = {}
        self._taken: set[tuple[Any, int]] = set()
        for name in sorted(methods):
            stem, _ = _stem(name)
            if find_method(name).is_built_in:
                self._styles[stem] = _BUILT_IN[stem]
            elif stem not in self._styles:
                self._styles[stem] = self._users_look(stem)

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
        stem, variant = _stem(method)
        colour, marker = self._styles[stem]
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
