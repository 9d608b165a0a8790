"""Pilot matrices, and what a terminal sees of them: `Y = H @ P + N`."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from common.errors import InvalidInputError, unknown_name
from common.mimo.antennas import Panel, Sizes, beam_grid
from common.types import Complex

DftColumns: TypeAlias = Literal["even", "first"]
SNR_LIMIT_DB = 60.0
_NEAR_DB = 6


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
    array: Sizes,
    count: int,
    split: Sequence[int] | None = None,
    columns: DftColumns = "even",
    element_order: str | None = None,
) -> Complex:
    """(n_tx, count): orthonormal columns of the array's DFT, `kron(P_p, P_h, P_v)`.

    Args:
        array: (n_h, n_v) or (n_h, n_v, 2). The columns of `P_p` are the sum and the difference of
            the polarisations, which are vertical and horizontal for elements slanted by 45 degrees.
        count: any number from 1 to n_tx.
        split: how many horizontal and vertical columns to combine, and how many polarisations. By
            default they are used up in that order, and a last, incomplete row is spread evenly.
        columns: take each DFT matrix's columns evenly spaced, or its first ones.
    """
    panel = Panel.of(array, element_order)
    n_pol, n_h, n_v = panel.shape
    check_pilot_count(count, panel.n_tx)
    if columns not in ("even", "first"):
        raise InvalidInputError(unknown_name("choice of DFT columns", columns, ["even", "first"]))
    if split is None:
        rest = [count - start for start in range(0, count, n_h * n_v)]
        per_row = [[min(left - h, n_h) for h in range(0, left, n_h)][:n_v] for left in rest]
    else:
        part = Panel.of(split)
        if part.n_tx != count or np.greater(part.shape, panel.shape).any():
            raise InvalidInputError(
                f"pilot split {part} does not give {count} pilots on a {panel} array; its sizes "
                f"must multiply to {count} and be no larger than the array's"
            )
        per_row = [[split[0]] * split[1]] * part.shape[0]

    def pick(taken: int, size: int) -> list[int]:
        return [n * size // taken if columns == "even" else n for n in range(taken)]

    chosen = sorted(
        (p * n_h + h) * n_v + v
        for p, rows in enumerate(per_row)
        for v, taken in zip(pick(len(rows), n_v), rows, strict=True)
        for h in pick(taken, n_h)
    )
    return beam_grid(panel, (n_pol, n_h, n_v))[:, chosen]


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


def scale_observation(samples: Complex, noise_power: float, snr_db: float) -> Complex:
    """A receiver's pilot samples, in any unit, at the scale that the encoder expects.

    Args:
        noise_power: the mean |n|^2 of the receiver's noise, in the samples' unit squared.
        snr_db: the SNR that the encoder is given: what a terminal of the cell's mean gain would
            measure if one antenna sent with all the power.
    """
    if not 0 < noise_power < np.inf:
        raise InvalidInputError(f"noise_power is {noise_power}; give the noise's mean |n|^2")
    return np.asarray(samples) * (noise_variance(snr_db) / noise_power) ** 0.5


def doubt_about_snr(snr_db: float | None, levels: Sequence[float]) -> str | None:
    """What to say if a terminal's SNR is far from all the `levels` that a model was fitted for."""
    if snr_db is None or min((abs(snr_db - level) for level in levels), default=0) <= _NEAR_DB:
        return None
    return (
        f"the terminal's SNR of {snr_db:g} dB is far from the model's "
        f"({', '.join(f'{level:g}' for level in levels)} dB), so its precoders have the wrong "
        f"number of streams; fit again with {snr_db:g} among snr_db"
    )
