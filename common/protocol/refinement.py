"""A refinement as msgpack. `docs/protocol.md` gives the format."""

from typing import Any, TypeAlias

import msgpack
import numpy as np

from common.link.names import MOST_LAYERS
from common.mimo import hermitian
from common.mimo.estimator import ChannelPrior
from common.protocol.wire import array_map, check_header, malformed, read_array, read_map
from common.refine.constants import CLASSES, MAGNITUDES, TOTAL
from common.refine.refinement import Refinement
from common.refine.stacks import USES

# Each array's type and shape. A word is a size that all arrays must agree on.
_Layout: TypeAlias = dict[str, tuple[str, tuple[int | str, ...]]]
_FORMAT_1: _Layout = {
    "beam_bases": ("|i1", ("k", "n", "n", 2)),
    "beam_classes": ("|i1", ("k", "n")),
    "beam_frequencies": ("<u2", ("contexts", "k")),
    "band_basis": ("|i1", ("s", "s", 2)),
    "band_classes": ("|i1", ("s", "rows", "n", 2)),
    "band_means": ("<i2", ("s", "rows", "n", 2)),
    "frequencies": ("<u2", (CLASSES, MAGNITUDES)),
    "class_bits": ("<u2", (CLASSES,)),
}
_FORMAT_2: _Layout = _FORMAT_1 | {
    "rank_frequencies": ("<u2", ("ranks",)),
    "steering_phases": ("|u1", ("directions", "n")),
    "steering_frequencies": ("<u2", ("steering contexts", "directions")),
}
_LAYOUTS = {1: _FORMAT_1, 2: _FORMAT_2}
# Only a fit for NR's link needs format 2, so terminals that know format 1 work with all others.
_FORMATS = {"shannon": 1, "nr": 2}
# The estimator's prior is optional in both formats, and a base station needs none of it.
_PRIOR: _Layout = {
    "port_covariances": ("<f2", ("port classes", "n", "n")),
    "band_covariances": ("<f2", ("band classes", "s", "s")),
}
# Two of these add up to a deviation of 2^30, which single precision can square.
_LARGEST_CLASS = 60


def pack_refinement(refinement: Refinement) -> bytes:
    """Serialise a refinement, as the base station serves it.

    Args:
        refinement: such as `model.refinement`.

    Returns:
        A msgpack map: in format 1 for the `shannon` link, and in format 2 for `nr`.
    """
    version = _FORMATS[refinement.link]
    fields: dict[str, Any] = {"format": version, "model": refinement.model, "use": refinement.use}
    for name, (dtype, _) in _LAYOUTS[version].items():
        fields[name] = array_map(getattr(refinement, name), dtype)
    if refinement.prior:
        for name, (dtype, _) in _PRIOR.items():
            fields[name] = array_map(hermitian.pack(getattr(refinement.prior, name)), dtype)
    return msgpack.packb(fields)


def _read_arrays(
    fields: dict[str, Any], layout: _Layout, sizes: dict[int | str, int]
) -> dict[str, Any]:
    """Read arrays. A word in a shape takes its size from the first array that has it."""
    arrays = {}
    for name, (dtype, axes) in layout.items():
        array = read_array(fields.get(name), name, (dtype,))
        expected_shape = tuple(map(sizes.setdefault, axes, array.shape))
        if array.ndim != len(axes) or array.shape != expected_shape:
            raise malformed(f"{name} has shape {array.shape}, which the other fields contradict")
        arrays[name] = array
    return arrays


def _check_tables(tables: dict[str, Any]) -> None:
    """Check all that the compiled coder takes on trust."""
    for name, table in tables.items():
        if name.endswith("frequencies") and (table.sum(axis=-1) != TOTAL).any():
            raise malformed(f"{name} do not add up to {TOTAL}")
        if name.endswith("_frequencies") and not table.all():
            raise malformed(f"{name} hold a 0, so one of their symbols has no code")
        if name.endswith("classes") and np.abs(table).max() > _LARGEST_CLASS:
            raise malformed(f"{name} are beyond +-{_LARGEST_CLASS}")
    # The quantiser steps down from a magnitude, so every smaller one must have a code too.
    has_code = tables["frequencies"] > 0
    if not (has_code[..., :2].all() and (has_code[..., :-1] >= has_code[..., 1:]).all()):
        raise malformed("a small magnitude has the frequency 0")


def _read_prior(fields: dict[str, Any], sizes: dict[int | str, int]) -> ChannelPrior | None:
    if fields.keys().isdisjoint(_PRIOR):
        return None
    covariances = {}
    for name, packed in _read_arrays(fields, _PRIOR, sizes).items():
        if not np.isfinite(packed).all():
            raise malformed(f"{name} holds NaN or infinite values")
        covariances[name] = hermitian.unpack(packed.astype(np.float32))
    return ChannelPrior(**covariances)


def unpack_refinement(payload: bytes) -> Refinement:
    """Read and check a refinement. Keys that this release does not know are ignored.

    Args:
        payload: the body of `GET /v1/models/{id}/refinement`, or from `pack_refinement`.

    Returns:
        The refinement.

    Raises:
        PayloadError: if the bytes are malformed, or of a newer format.
    """
    fields = read_map(payload)
    check_header(fields, "the refinement", newest=max(_LAYOUTS))
    if fields.get("use") not in USES:
        raise malformed(f"use is not one of {', '.join(USES)}")
    sizes: dict[int | str, int] = {size: size for size in (2, CLASSES, MAGNITUDES)}
    arrays = _read_arrays(fields, _LAYOUTS[fields["format"]], sizes)
    tables = {name: array.astype(np.int64) for name, array in arrays.items()}
    _check_tables(tables)
    refinement = Refinement(
        use=fields["use"],
        model=fields["model"],
        link="nr" if fields["format"] == _FORMATS["nr"] else "shannon",
        prior=_read_prior(fields, sizes),
        **tables,
    )

    highest_rank = refinement.ranks[-1]
    if sizes["rows"] != sum(refinement.ranks):
        raise malformed("band_classes do not have the layers of every rank")
    if highest_rank > sizes["n"] or (refinement.link == "nr" and highest_rank > MOST_LAYERS):
        raise malformed("band_classes have more layers than the antennas or the link allow")
    return refinement
