"""Arrays and the GMM as msgpack. `docs/protocol.md` gives the format."""

import math
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from common.errors import PayloadError
from common.gmm.kronecker import Gmm, KroneckerMixture
from common.mimo import hermitian
from common.types import Complex

FORMAT = 2
"""The newest. Only a GMM with a `subspace` needs it, so all others travel in format 1."""
# Bounds on what a payload can make the parser allocate.
_LONGEST_LIST = 64
_MOST_KEYS = 64
_MOST_AXES = 8
_MOST_BITS = 32
_MOST_EXPANDED = 2**27  # Elements of all covariances, once they are taken out of their subspace.
_EIGENVALUE_TOLERANCE = 1e-4  # Single precision may leave the smallest this far below zero.
_REAL_TYPES = ("<f4", "<f8")
_COMPLEX_TYPES = ("<c8", "<c16")


def malformed(cause: str) -> PayloadError:
    """Make the error for a download that does not follow its format."""
    return PayloadError(f"malformed payload: {cause}; download it again from the base station")


def array_map(array: NDArray[Any], dtype: str | None = None) -> dict[str, Any]:
    """Turn an array into the map that msgpack carries; by default in single precision."""
    dtype = dtype or ("<c8" if np.iscomplexobj(array) else "<f4")
    return {"dtype": dtype, "shape": list(array.shape), "data": array.astype(dtype).tobytes()}


def read_array(value: object, name: str, dtypes: tuple[str, ...]) -> NDArray[Any]:
    """Read the array `name` from its map, if it is sound and of one of `dtypes`."""
    if not isinstance(value, dict):
        raise malformed(f"{name} is missing or is not a map of dtype, shape and data")
    dtype = value.get("dtype")
    shape = value.get("shape")
    data = value.get("data")
    if dtype not in dtypes:
        raise malformed(f"{name} has dtype {dtype!r}, not one of {', '.join(dtypes)}")
    if not (
        isinstance(shape, list)
        and len(shape) <= _MOST_AXES
        and all(type(size) is int and size > 0 for size in shape)
    ):
        raise malformed(f"the shape of {name} is not a short list of positive integers")
    if not isinstance(data, bytes) or len(data) != math.prod(shape) * np.dtype(dtype).itemsize:
        raise malformed(f"the data of {name} does not fill its shape {shape}")
    return np.frombuffer(data, dtype).reshape(shape).copy()


def read_map(payload: bytes) -> dict[str, Any]:
    """Read a payload that is one msgpack map."""
    try:
        value = msgpack.unpackb(payload, max_array_len=_LONGEST_LIST, max_map_len=_MOST_KEYS)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise malformed(f"it is not one whole msgpack value ({error})") from error
    if not isinstance(value, dict):
        raise malformed("it is not a msgpack map")
    return value


def unpack_array(payload: bytes) -> NDArray[Any]:
    """Read a payload that is one `array_map`."""
    return read_array(read_map(payload), "the array", _REAL_TYPES + _COMPLEX_TYPES)


def pack_gmm(gmm: Gmm) -> bytes:
    """Serialise a GMM, as the base station serves it.

    Args:
        gmm: such as `model.gmm`.

    Returns:
        A msgpack map in single precision: in wire format 1, or in format 2 if it has a `subspace`.
    """
    mixture = gmm.mixture
    tx_covariances = mixture.tx_covariances
    if gmm.subspace is not None:
        # Rounding leaves the columns not quite orthonormal, which the pseudo-inverse allows for.
        into_subspace = np.linalg.pinv(gmm.subspace)
        tx_covariances = into_subspace @ tx_covariances @ hermitian.adjoint(into_subspace)
    fields: dict[str, Any] = {
        "format": 1 if gmm.subspace is None else 2,
        "model": gmm.model,
        "bits": gmm.bits,
        "n_rx": gmm.n_rx,
        "n_tx": gmm.n_tx,
        "domain": gmm.domain,
        "pilots": array_map(gmm.pilots.astype(complex)),
        "log_weights": array_map(mixture.log_weights),
        "tx_covariances": array_map(hermitian.pack(tx_covariances)),
        "rx_covariances": array_map(hermitian.pack(mixture.rx_covariances)),
    }
    if gmm.subspace is not None:
        fields["subspace"] = array_map(gmm.subspace.astype(complex))
    if mixture.tx_means is not None and mixture.rx_means is not None:
        fields["tx_means"] = array_map(mixture.tx_means.astype(complex))
        fields["rx_means"] = array_map(mixture.rx_means.astype(complex))
    if gmm.snr_db:
        fields["snr_db"] = list(gmm.snr_db)[:_LONGEST_LIST]
    if gmm.pilot_power is not None:
        fields["pilot_power"] = gmm.pilot_power
    return msgpack.packb(fields)


def _field(
    fields: dict[str, Any], name: str, dtypes: tuple[str, ...], *shape: int | None
) -> NDArray[Any]:
    """A finite array of the given shape, in double precision. None stands for any size."""
    array = read_array(fields.get(name), name, dtypes)
    if array.ndim != len(shape) or any(
        wanted not in (None, size) for wanted, size in zip(shape, array.shape, strict=True)
    ):
        raise malformed(f"{name} has shape {array.shape}, where the other fields imply {shape}")
    usable = np.isfinite(array)
    if name == "log_weights" and usable.any():
        # A component may have the weight 0, but not all of them.
        usable |= np.isneginf(array)
    if not usable.all():
        raise malformed(f"{name} holds NaN or infinite values")
    return array.astype(np.result_type(array, float))


def _covariances(fields: dict[str, Any], name: str, count: int, size: int) -> Complex:
    matrices = hermitian.unpack(_field(fields, name, _REAL_TYPES, count, size, size))
    values = np.linalg.eigvalsh(matrices)
    if not (values[:, 0] >= -_EIGENVALUE_TOLERANCE * np.abs(values[:, -1])).all():
        raise malformed(f"{name} is not positive semidefinite")
    return matrices


def check_header(fields: dict[str, Any], what: str, newest: int) -> None:
    """Refuse a download of a later format, or one that names no format or no model."""
    version = fields.get("format")
    if type(version) is not int or version < 1:
        raise malformed("format is missing or is not a positive integer")
    if version > newest:
        raise PayloadError(
            f"{what} is in format {version}, newer than format {newest} that this release "
            "reads; upgrade gmm-feedback"
        )
    if not isinstance(fields.get("model"), str):
        raise malformed("model is missing or is not text")


def unpack_gmm(payload: bytes) -> Gmm:
    """Read and check a GMM. Keys that this release does not know are ignored.

    Args:
        payload: the body of `GET /v1/models/{id}/gmm`, or from `pack_gmm`.

    Returns:
        The GMM, for an `Encoder`.

    Raises:
        PayloadError: if the bytes are malformed, or of a newer format.
    """
    fields = read_map(payload)
    check_header(fields, "the GMM", FORMAT)
    for name in ("bits", "n_rx", "n_tx"):
        if type(fields.get(name)) is not int or fields[name] < 1:
            raise malformed(f"{name} is missing or is not a positive integer")
    if fields.get("domain") not in ("channel", "pilot"):
        raise malformed("domain is neither 'channel' nor 'pilot'")

    n_rx = fields["n_rx"]
    n_tx = fields["n_tx"]
    pilots = _field(fields, "pilots", _COMPLEX_TYPES, n_tx, None)
    log_weights = _field(fields, "log_weights", _REAL_TYPES, None, None)
    if fields["bits"] > _MOST_BITS or log_weights.size != 2 ** fields["bits"]:
        raise malformed(f"{log_weights.size} components do not match {fields['bits']} bits")
    k_tx, k_rx = log_weights.shape
    size = n_tx if fields["domain"] == "channel" else pilots.shape[1]
    tx_means = rx_means = None
    if "tx_means" in fields or "rx_means" in fields:
        tx_means = _field(fields, "tx_means", _COMPLEX_TYPES, k_tx, size)
        rx_means = _field(fields, "rx_means", _COMPLEX_TYPES, k_rx, n_rx)
    subspace = None
    if fields["format"] == 1:
        tx_covariances = _covariances(fields, "tx_covariances", k_tx, size)
    else:
        subspace = _field(fields, "subspace", _COMPLEX_TYPES, size, None)
        if k_tx * size**2 > _MOST_EXPANDED:
            raise malformed("its covariances would not fit in memory")
        within = _covariances(fields, "tx_covariances", k_tx, subspace.shape[1])
        tx_covariances = subspace @ within @ hermitian.adjoint(subspace)
    mixture = KroneckerMixture(
        log_weights,
        tx_covariances,
        _covariances(fields, "rx_covariances", k_rx, n_rx),
        tx_means,
        rx_means,
    )

    # The optional keys, which serve only for warnings.
    levels = fields.get("snr_db", [])
    power = fields.get("pilot_power")
    if not isinstance(levels, list) or not all(
        isinstance(number, int | float) and math.isfinite(number)
        for number in (*levels, power or 0)
    ):
        raise malformed("snr_db is not a list of numbers, or pilot_power is not a number")
    return Gmm(mixture, pilots, fields["domain"], fields["model"], tuple(levels), power, subspace)
