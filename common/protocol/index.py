"""The feedback index as bytes: ceil(B / 8) of them, big-endian."""

from common.errors import PayloadError


def index_size(bits: int) -> int:
    """The length of a feedback body."""
    return (bits + 7) // 8


def _checked(index: int, bits: int) -> int:
    if not 0 <= index < 1 << bits:
        raise PayloadError(
            f"index {index} is out of range for {bits} bits; send 0 to {(1 << bits) - 1}"
        )
    return index


def pack_index(index: int, bits: int) -> bytes:
    """The feedback body for `index`."""
    return _checked(int(index), bits).to_bytes(index_size(bits), "big")


def unpack_index(body: bytes, bits: int) -> int:
    """The index in a feedback body."""
    if len(body) != index_size(bits):
        raise PayloadError(
            f"the feedback body has the wrong length for {bits} bits; send the index alone, as "
            f"exactly {index_size(bits)} raw big-endian byte(s), not as text or JSON"
        )
    return _checked(int.from_bytes(body, "big"), bits)
