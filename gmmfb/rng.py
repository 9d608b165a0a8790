"""Random streams by name, so that no two uses share their draws."""

import zlib

import numpy as np

# These keep the numbers that decide which terminals a seed stands for.
_NUMBERS = {"downlink tracks": 4, "uplink tracks": 5, "choice of terminals": 6}


def stream(seed: int, name: str, *numbers: int) -> np.random.Generator:
    """Return the stream of one use, or of one part of it, such as a terminal's slot."""
    return np.random.default_rng([seed, _NUMBERS.get(name) or zlib.crc32(name.encode()), *numbers])
