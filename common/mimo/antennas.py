"""The base station's planar array: `n_h x n_v` elements, the vertical index running fastest."""

import re
from collections.abc import Sequence

import numpy as np

from common.errors import InvalidInputError
from common.types import Complex, Real


def parse_array(text: str) -> tuple[int, int]:
    """`"8x4"` as `(8, 4)`, and `"8"` as `(8, 1)`."""
    match = re.fullmatch(r"([1-9]\d{0,5})(?:\s*[x\u00d7,]\s*([1-9]\d{0,5}))?", text.strip().lower())
    if not match:
        raise InvalidInputError(f"cannot read {text!r} as horizontal x vertical; write it as 8x4")
    return int(match[1]), int(match[2] or 1)


def resolve_array(array: Sequence[int] | None, n_tx: int) -> tuple[int, int]:
    """`array`, checked against the data; a horizontal line if it is None."""
    if array is None:
        return n_tx, 1
    if len(array) != 2 or min(array) < 1:
        raise InvalidInputError(f"array is {list(array)}; give two sizes, as in [{n_tx}, 1]")
    n_h, n_v = array
    if n_h * n_v != n_tx:
        raise InvalidInputError(
            f"array {n_h}x{n_v} has {n_h * n_v} elements but the channels have {n_tx} base-station "
            f"antennas; give an array whose sizes multiply to {n_tx}, or check the file's axes"
        )
    return n_h, n_v


def dft_beams(elements: int, count: int) -> Complex:
    """(elements, count): unit-norm beams, evenly spaced in spatial frequency."""
    turns = np.outer(np.arange(elements), np.arange(count)) / count
    return np.exp(-2j * np.pi * turns) / np.sqrt(elements)


def azimuth_pattern(precoders: Complex, array: tuple[int, int], azimuth_deg: Real) -> Real:
    """Array gain of precoders (..., n_tx, rank) against azimuth, averaged over the array's rows.

    Elements are half a wavelength apart and their own pattern is left out. Returns (..., angles).
    """
    n_h, n_v = array
    steering = np.exp(1j * np.pi * np.outer(np.sin(np.radians(azimuth_deg)), np.arange(n_h)))
    columns = precoders.reshape(*precoders.shape[:-2], n_h, n_v * precoders.shape[-1])
    return (np.abs(steering @ columns) ** 2).sum(axis=-1)
