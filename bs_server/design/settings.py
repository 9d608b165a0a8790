"""The choices behind a fit, and the checks that need no more than the data's shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from common.errors import InvalidInputError, unknown_name
from common.gmm.kronecker import split_bits
from common.mimo.antennas import resolve_array
from common.mimo.pilots import dft_pilots, noise_variance, own_pilots
from common.types import Complex

Scheme: TypeAlias = Literal["gmm", "tuned"]
DEFAULT_PILOTS = 8


def check_sample_count(samples: int, entries: int) -> None:
    """Refuse a training set with fewer channels than the codebook has entries."""
    if samples < entries:
        raise InvalidInputError(
            f"{samples} samples are too few for {entries} components; give at least {entries} "
            f"samples, or use at most {samples.bit_length() - 1} bits"
        )


@dataclass(frozen=True, eq=False)
class FitSettings:
    """The arguments of `fit`, checked against the data and with every default filled in."""

    scheme: Scheme
    bits: int
    pilots: Complex
    learn_pilots: bool
    snr_db: tuple[float, ...]
    array: tuple[int, int]
    components: tuple[int, int]
    seed: int
    estimation_snr_db: float | None


def check_settings(
    shape: Sequence[int],
    *,
    scheme: Scheme = "gmm",
    bits: int = 6,
    pilots: int | Complex | None = None,
    snr_db: float | Sequence[float] = 0.0,
    array: Sequence[int] | None = None,
    seed: int = 0,
    fixed_pilots: bool = False,
    rx_bits: int | None = None,
    estimation_snr_db: float | None = None,
) -> FitSettings:
    """Check the arguments of `fit` against channels of `shape`, (samples, n_rx, n_tx)."""
    samples, n_rx, n_tx = shape
    if scheme not in ("gmm", "tuned"):
        raise InvalidInputError(unknown_name("scheme", scheme, ["gmm", "tuned"]))
    if not isinstance(bits, int | np.integer) or not 1 <= bits <= 32:
        raise InvalidInputError(f"bits is {bits}; give a whole number from 1 to 32")
    if seed < 0:
        raise InvalidInputError(f"seed is {seed}; give 0 or more")
    if scheme == "tuned" and rx_bits:
        raise InvalidInputError("the tuned scheme spends no bits on the receiver; drop rx_bits")
    sizes = resolve_array(array, n_tx)
    if pilots is None:
        pilots = min(DEFAULT_PILOTS, n_tx)
    if isinstance(pilots, int | np.integer):
        matrix = dft_pilots(sizes, int(pilots))
    else:
        matrix, fixed_pilots = own_pilots(pilots, n_tx), True
    check_sample_count(samples, 2**bits)
    levels = tuple(sorted({float(level) for level in np.atleast_1d(snr_db)}))
    if not levels:
        raise InvalidInputError("snr_db is empty; give at least one SNR")
    for level in (*levels, estimation_snr_db or 0):
        noise_variance(level)
    return FitSettings(
        scheme=scheme,
        bits=int(bits),
        pilots=matrix,
        learn_pilots=scheme == "tuned" and not fixed_pilots,
        snr_db=levels,
        array=sizes,
        components=split_bits(bits, n_rx, rx_bits),
        seed=seed,
        estimation_snr_db=estimation_snr_db,
    )
