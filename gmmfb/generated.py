"""Generated channels as a file, marked so that the reader knows its axes and its array."""

from pathlib import Path
from typing import Any

import numpy as np

from bs_server.design.exports import write_arrays
from common import ChannelPairs, InvalidInputError, generate_channels
from common.atomic import atomic_write
from common.channels.generator import SPEEDS_KMH
from common.channels.reader import GENERATED_MARK
from common.mimo.antennas import Panel
from gmmfb.config.study_file import parse_channels

_LARGEST_MAT_ARRAY = 2**31  # Bytes, in the formats up to v7.


def layout_for(**table: Any) -> dict[str, Any]:
    """Return the arguments of `generate_channels`, from the keys of a `[channels]` table."""
    spec = parse_channels(table)
    return spec.layout() | {"slots": spec.slots, "speeds": spec.speeds or SPEEDS_KMH}


def _arrays(pairs: ChannelPairs) -> dict[str, Any]:
    return {
        "H_ul": pairs.uplink.swapaxes(-1, -2),  # As the base station receives it.
        "H_dl": pairs.downlink,
        "los": pairs.los,
        "indoor": pairs.indoor,
        "position": pairs.position,
    }


def save_generated(
    path: Path, samples: int, seed: int, layout: dict[str, Any], only: str | None = None
) -> dict[str, tuple[int, ...]]:
    """Write a .npz or .mat file, of all arrays or `only` one. Return its links' shapes."""
    kind: Any = path.suffix.lower().lstrip(".")
    if kind not in ("npz", "mat"):
        raise InvalidInputError(f"cannot tell the format of {path}; end it in .npz or .mat")
    with atomic_write(path) as file:
        arrays = _arrays(generate_channels(samples, np.random.default_rng(seed), **layout))
        if only:
            arrays = {only: arrays[only]}
        if kind == "mat" and max(array.nbytes for array in arrays.values()) >= _LARGEST_MAT_ARRAY:
            raise InvalidInputError("a MAT file holds no array of 2 GiB or more; write a .npz")
        write_arrays(
            file, arrays | {GENERATED_MARK: np.array(Panel.of(layout["array"]).sizes)}, kind
        )
    return {name: array.shape for name, array in arrays.items() if name.startswith("H_")}
