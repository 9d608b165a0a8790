"""A refinement as msgpack. `docs/refined.md` gives the format."""

from typing import Any

import msgpack
import numpy as np

from common.protocol.wire import array_map, check_header, malformed, read_array, read_map
from common.refine.refinement import CLASSES, MAGNITUDES, TOTAL, Refinement
from common.refine.stacks import USES

FORMAT = 1
# Each array's type and shape. A letter is a size that all arrays must agree on.
_ARRAYS: dict[str, tuple[str, tuple[int | str, ...]]] = {
    "beam_bases": ("|i1", ("k", "n", "n", 2)),
    "beam_classes": ("|i1", ("k", "n")),
    "beam_frequencies": ("<u2", ("contexts", "k")),
    "band_basis": ("|i1", ("s", "s", 2)),
    "band_classes": ("|i1", ("s", "layers", "n", 2)),
    "band_means": ("<i2", ("s", "layers", "n", 2)),
    "frequencies": ("<u2", (CLASSES, MAGNITUDES)),
    "class_bits": ("<u2", (CLASSES,)),
}
_LARGEST_CLASS = 60


def pack_refinement(refinement: Refinement) -> bytes:
    """The refinement in format 1."""
    arrays = {name: array_map(getattr(refinement, name), kind[0]) for name, kind in _ARRAYS.items()}
    return msgpack.packb(
        {"format": FORMAT, "model": refinement.model, "use": refinement.use} | arrays
    )


def unpack_refinement(payload: bytes) -> Refinement:
    """Read a refinement, and check all that the compiled coder takes on trust."""
    fields = read_map(payload)
    check_header(fields, "the refinement", FORMAT)
    if fields.get("use") not in USES:
        raise malformed(f"use is not one of {', '.join(USES)}")
    arrays: dict[str, Any] = {}
    sizes: dict[int | str, int] = {size: size for size in (2, CLASSES, MAGNITUDES)}
    for name, (dtype, shape) in _ARRAYS.items():
        arrays[name] = array = read_array(fields.get(name), name, (dtype,)).astype(np.int64)
        if array.ndim != len(shape) or array.shape != tuple(
            map(sizes.setdefault, shape, array.shape)
        ):
            raise malformed(f"{name} has shape {array.shape}, which the other fields contradict")
        if name.endswith("frequencies") and (array.sum(axis=-1) != TOTAL).any():
            raise malformed(f"{name} do not add up to {TOTAL}")
        if name.endswith("classes") and np.abs(array).max() > _LARGEST_CLASS:
            raise malformed(f"{name} are beyond +-{_LARGEST_CLASS}")
    used = arrays["frequencies"] > 0
    gapless = used[..., :2].all() and (used[..., :-1] >= used[..., 1:]).all()
    if not (gapless and arrays["beam_frequencies"].all()):
        raise malformed("a component or a small magnitude has the frequency 0")
    if sizes["layers"] > sizes["n"]:
        raise malformed("band_classes have more layers than antennas")
    return Refinement(use=fields["use"], model=fields["model"], **arrays)
