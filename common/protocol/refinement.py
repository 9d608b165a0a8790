"""A refinement as msgpack. `docs/refined.md` gives the format."""

from typing import Any

import msgpack
import numpy as np

from common.protocol.wire import array_map, check_header, malformed, read_array, read_map
from common.refine.constants import CLASSES, MAGNITUDES, TOTAL
from common.refine.refinement import Refinement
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
# Two of these add up to a deviation of 2^30, which single precision can square.
_LARGEST_CLASS = 60


def pack_refinement(refinement: Refinement) -> bytes:
    """Serialise a refinement, as the base station serves it.

    Args:
        refinement: such as `model.refinement`.

    Returns:
        A msgpack map in format 1.
    """
    fields: dict[str, Any] = {"format": FORMAT, "model": refinement.model, "use": refinement.use}
    for name, (dtype, _) in _ARRAYS.items():
        fields[name] = array_map(getattr(refinement, name), dtype)
    return msgpack.packb(fields)


def unpack_refinement(payload: bytes) -> Refinement:
    """Read a refinement, and check all that the compiled coder takes on trust.

    Args:
        payload: the body of `GET /v1/models/{id}/refinement`, or from `pack_refinement`.

    Returns:
        The refinement.

    Raises:
        PayloadError: if the bytes are malformed, or of a newer format.
    """
    fields = read_map(payload)
    check_header(fields, "the refinement", FORMAT)
    if fields.get("use") not in USES:
        raise malformed(f"use is not one of {', '.join(USES)}")
    arrays: dict[str, Any] = {}
    # A number in a shape stands for itself. A letter takes its size from the first array with it.
    sizes: dict[int | str, int] = {size: size for size in (2, CLASSES, MAGNITUDES)}
    for name, (dtype, axes) in _ARRAYS.items():
        array = read_array(fields.get(name), name, (dtype,)).astype(np.int64)
        expected_shape = tuple(map(sizes.setdefault, axes, array.shape))
        if array.ndim != len(axes) or array.shape != expected_shape:
            raise malformed(f"{name} has shape {array.shape}, which the other fields contradict")
        if name.endswith("frequencies") and (array.sum(axis=-1) != TOTAL).any():
            raise malformed(f"{name} do not add up to {TOTAL}")
        if name.endswith("classes") and np.abs(array).max() > _LARGEST_CLASS:
            raise malformed(f"{name} are beyond +-{_LARGEST_CLASS}")
        arrays[name] = array

    # The quantiser steps down from a magnitude, so every smaller one must have a code too.
    has_code = arrays["frequencies"] > 0
    is_gapless = has_code[..., :2].all() and (has_code[..., :-1] >= has_code[..., 1:]).all()
    if not (is_gapless and arrays["beam_frequencies"].all()):
        raise malformed("a component or a small magnitude has the frequency 0")
    if sizes["layers"] > sizes["n"]:
        raise malformed("band_classes have more layers than antennas")
    return Refinement(use=fields["use"], model=fields["model"], **arrays)
