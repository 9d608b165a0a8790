"""Pilot matrices, and what a terminal sees of them: `Y = H @ P + N`."""

from typing import Literal, TypeAlias

import numpy as np

from common.errors import InvalidInputError, unknown_name
from common.mimo.antennas import dft_beams
from common.types import Complex

DftColumns: TypeAlias = Literal["even", "first"]
SNR_LIMIT_DB = 60.0


def noise_variance(snr_db: float) -> float:
    """The noise variance at `snr_db`, for unit transmit power and mean |h|^2 = 1."""
    if not abs(snr_db) <= SNR_LIMIT_DB:
        raise InvalidInputError(f"snr_db is {snr_db}; give a value within +-{SNR_LIMIT_DB:g} dB")
    return float(10 ** (-snr_db / 10))


def check_pilot_count(count: int, n_tx: int) -> None:
    """Refuse a number of pilots that the array cannot send."""
    if not 1 <= count <= n_tx:
        raise InvalidInputError(
            f"{count} pilots do not fit {n_tx} base-station antennas; use 1 to {n_tx} pilots"
        )


def dft_pilots(
    array: tuple[int, int],
    count: int,
    split: tuple[int, int] | None = None,
    columns: DftColumns = "even",
) -> Complex:
    """(n_tx, count): orthonormal columns of the array's 2-D DFT, `kron(P_h, P_v)`.

    Args:
        array: (n_h, n_v).
        count: any number from 1 to n_tx.
        split: how many horizontal and vertical columns to combine. By default the horizontal
            ones are used up first, and a last, incomplete row of beams is spread evenly.
        columns: take each DFT matrix's columns evenly spaced, or its first ones.
    """
    n_h, n_v = array
    check_pilot_count(count, n_h * n_v)
    if columns not in ("even", "first"):
        raise InvalidInputError(unknown_name("choice of DFT columns", columns, ["even", "first"]))
    if split is None:
        per_row = [n_h] * (count // n_h) + [count % n_h] * (count % n_h > 0)
    elif split[0] * split[1] == count and 0 < split[0] <= n_h and 0 < split[1] <= n_v:
        per_row = [split[0]] * split[1]
    else:
        raise InvalidInputError(
            f"pilot split {split[0]}x{split[1]} does not give {count} pilots on a {n_h}x{n_v} "
            f"array; its sizes must multiply to {count} and be no larger than the array's"
        )

    def pick(taken: int, size: int) -> list[int]:
        return [n * size // taken if columns == "even" else n for n in range(taken)]

    rows = zip(pick(len(per_row), n_v), per_row, strict=True)
    chosen = sorted(h * n_v + v for v, taken in rows for h in pick(taken, n_h))
    return np.kron(dft_beams(n_h, n_h), dft_beams(n_v, n_v))[:, chosen]


def own_pilots(matrix: Complex, n_tx: int) -> Complex:
    """A user's pilot matrix, checked, with its columns scaled to unit norm."""
    pilots = np.asarray(matrix, dtype=complex)
    if pilots.ndim != 2 or len(pilots) != n_tx:
        raise InvalidInputError(
            f"the pilot matrix has shape {pilots.shape}; give ({n_tx}, pilots), one pilot a column"
        )
    check_pilot_count(pilots.shape[1], n_tx)
    with np.errstate(over="ignore", invalid="ignore"):
        norms = np.linalg.norm(pilots, axis=0)
    if not (np.isfinite(norms).all() and norms.all()):
        raise InvalidInputError("a pilot is zero or not finite; give finite, non-zero columns")
    return pilots / norms


def complex_normal(shape: tuple[int, ...], rng: np.random.Generator) -> Complex:
    """Draws from CN(0, 1), in single precision."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32) * np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]


def observe(channels: Complex, pilots: Complex, snr_db: float, rng: np.random.Generator) -> Complex:
    """`Y = H @ P + N` for channels (..., n_rx, n_tx), with fresh noise."""
    n_tx, count = pilots.shape
    if channels.ndim < 2 or channels.shape[-1] != n_tx:
        raise InvalidInputError(
            f"channels of shape {channels.shape} do not fit pilots for {n_tx} antennas; "
            f"give (..., n_rx, {n_tx}), and transpose uplink channels"
        )
    clean = channels.reshape(-1, n_tx) @ pilots.astype(np.result_type(channels, np.complex64))
    clean += noise_variance(snr_db) ** 0.5 * complex_normal(clean.shape, rng)
    return clean.reshape(*channels.shape[:-1], count)
