"""Pilot matrices, and what a terminal sees of them: `Y = H @ P + N`."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from common.errors import InvalidInputError, unknown_name
from common.link.names import SNR_LIMIT_DB
from common.mimo.antennas import Panel, Sizes, beam_grid
from common.mimo.hermitian import gram, strongest_eigen, times
from common.types import Complex

DftColumns: TypeAlias = Literal["even", "first"]
LOWEST_LEVEL_DB = -10
"""Below this SNR one stream is best, so a codebook for it serves all lower ones."""
HIGHEST_LEVEL_DB = 30
"""Above this SNR all streams are used, so a codebook for it serves all higher ones."""
_BEAM_SAMPLES = 4096
_NEAR_DB = 6  # A codebook still has about the right number of streams this far from its SNR.


def noise_variance(snr_db: float) -> float:
    """Convert an SNR to the noise variance, for a transmit power of 1 and mean |h|^2 = 1.

    Args:
        snr_db: in dB, within +-60.

    Returns:
        `10 ** (-snr_db / 10)`.
    """
    if not abs(snr_db) <= SNR_LIMIT_DB:
        raise InvalidInputError(f"snr_db is {snr_db}; give a value within +-{SNR_LIMIT_DB:g} dB")
    return float(10 ** (-snr_db / 10))


def check_pilot_count(count: int, n_tx: int) -> None:
    """Refuse a number of pilots that the array cannot send."""
    if not 1 <= count <= n_tx:
        raise InvalidInputError(
            f"{count} pilots do not fit {n_tx} base-station antennas; use 1 to {n_tx} pilots"
        )


def _filled(count: int, size: int) -> list[int]:
    """Cut `count` into parts of `size`, and a last one for the rest."""
    return [min(count - start, size) for start in range(0, count, size)]


def dft_pilots(
    array: Sizes,
    count: int,
    split: Sequence[int] | None = None,
    columns: DftColumns = "even",
    element_order: str | None = None,
) -> Complex:
    """Build pilots from orthonormal columns of the array's DFT, `kron(P_p, P_h, P_v)`.

    The columns of `P_p` are the sum and the difference of the polarisations, which are vertical and
    horizontal for elements slanted by 45 degrees.

    Args:
        array: (n_h, n_v) or (n_h, n_v, 2), or text such as `8x2x2`.
        count: the number of pilots, from 1 to n_tx.
        split: how many horizontal and vertical columns to combine, and how many polarisations. By
            default they are used up in that order, and a last, incomplete row is spread evenly.
        columns: `even` takes each DFT matrix's columns evenly spaced, `first` its first ones.
        element_order: that of the channels' antennas; `phv` by default.

    Returns:
        (n_tx, count), with columns of norm 1.
    """
    panel = Panel.of(array, element_order)
    n_pol, n_h, n_v = panel.shape
    check_pilot_count(count, panel.n_tx)
    if columns not in ("even", "first"):
        raise InvalidInputError(unknown_name("choice of DFT columns", columns, ["even", "first"]))

    # For each polarisation that is used, the horizontal columns that go with each vertical one.
    if split is None:
        widths = [_filled(pilots, n_h) for pilots in _filled(count, n_h * n_v)]
    else:
        part = Panel.of(split)
        if part.n_tx != count or np.greater(part.shape, panel.shape).any():
            raise InvalidInputError(
                f"pilot split {part} does not give {count} pilots on a {panel} array; its sizes "
                f"must multiply to {count} and be no larger than the array's"
            )
        polarisations, horizontal, vertical = part.shape
        widths = [[horizontal] * vertical] * polarisations

    def pick(taken: int, size: int) -> list[int]:
        if columns == "first":
            return list(range(taken))
        return [place * size // taken for place in range(taken)]

    chosen = []
    for p, row_widths in enumerate(widths):
        for v, width in zip(pick(len(row_widths), n_v), row_widths, strict=True):
            chosen += [(p * n_h + h) * n_v + v for h in pick(width, n_h)]
    return beam_grid(panel, (n_pol, n_h, n_v))[:, sorted(chosen)]


def cell_beams(channels: Complex, count: int) -> Complex:
    """Return the strongest eigenvectors of the mean `H^H H` of channels (..., n_tx), as columns."""
    n_tx = channels.shape[-1]
    check_pilot_count(count, n_tx)
    spaced = channels[:: 1 + len(channels) // _BEAM_SAMPLES]
    return strongest_eigen(gram(spaced.reshape(-1, n_tx)).astype(complex), count)[1]


def captured_share(channels: Complex, pilots: Complex) -> float:
    """Return the mean share of each sample's power that lies along orthonormal pilots."""
    powers, seen = (
        np.abs(one.reshape(len(one), -1)) ** 2 for one in (channels, times(channels, pilots))
    )
    return float(np.mean(seen.sum(axis=1) / np.maximum(powers.sum(axis=1), 1e-30)))


def own_pilots(matrix: Complex, n_tx: int) -> Complex:
    """Check a user's pilot matrix, and return it with its columns scaled to unit norm."""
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
    """Draw from CN(0, 1), in single precision."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32) * np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]


def observe(channels: Complex, pilots: Complex, snr_db: float, rng: np.random.Generator) -> Complex:
    """Simulate what terminals receive: `Y = H @ P + N`, with fresh white noise.

    See equations (3), (4) of Turan et al.

    Args:
        channels: H, (..., n_rx, n_tx), of a cell with mean |h|^2 = 1.
        pilots: P, (n_tx, n_p).
        snr_db: in dB. The noise variance is `10 ** (-snr_db / 10)`.
        rng: the source of the noise.

    Returns:
        (..., n_rx, n_p).
    """
    n_tx, count = pilots.shape
    if channels.ndim < 2 or channels.shape[-1] != n_tx:
        raise InvalidInputError(
            f"channels of shape {channels.shape} do not fit pilots for {n_tx} antennas; "
            f"give (..., n_rx, {n_tx}), and transpose uplink channels"
        )
    received = channels.reshape(-1, n_tx) @ pilots.astype(np.result_type(channels, np.complex64))
    received += noise_variance(snr_db) ** 0.5 * complex_normal(received.shape, rng)
    return received.reshape(*channels.shape[:-1], count)


def scale_observation(samples: Complex, noise_power: float, snr_db: float) -> Complex:
    """Scale a real receiver's pilot samples as the encoder expects them.

    Args:
        samples: ([subbands,] n_rx, n_p), complex, in any unit.
        noise_power: the mean |n|^2 of the receiver's noise, in the samples' unit squared.
        snr_db: the SNR that the encoder is given, in dB: what a terminal of the cell's mean gain
            would measure if one antenna sent with all the power.

    Returns:
        The samples, scaled so that their noise has variance `10 ** (-snr_db / 10)`.
    """
    if not 0 < noise_power < np.inf:
        raise InvalidInputError(f"noise_power is {noise_power}; give the noise's mean |n|^2")
    return np.asarray(samples) * (noise_variance(snr_db) / noise_power) ** 0.5


def doubt_about_snr(snr_db: float | None, levels: Sequence[float]) -> str | None:
    """Return a warning if a terminal's SNR is far from all that a model was fitted for."""
    if snr_db is None or not levels:
        return None
    in_range = min(max(snr_db, LOWEST_LEVEL_DB), HIGHEST_LEVEL_DB)
    if min(min(abs(snr_db - level), abs(in_range - level)) for level in levels) <= _NEAR_DB:
        return None
    return (
        f"the terminal's SNR of {snr_db:g} dB is far from the model's "
        f"({', '.join(f'{level:g}' for level in levels)} dB), so its precoders have the wrong "
        f"number of streams; fit again with {snr_db:g} among snr_db"
    )
