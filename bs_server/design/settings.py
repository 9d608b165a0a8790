"""The choices behind a fit, and the checks that need no more than the data's shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from common.errors import InvalidInputError, unknown_name
from common.gmm.kronecker import split_bits
from common.memory import check_memory
from common.mimo.antennas import Panel, Sizes
from common.mimo.pilots import dft_pilots, noise_variance, own_pilots
from common.refine.stacks import USES, Use
from common.types import Complex

Scheme: TypeAlias = Literal["gmm", "tuned"]
DEFAULT_PILOTS = 8
MOST_REFINED_SUBBANDS = 64
MOST_SUBBANDS = 16
"""An index is fitted on at most this many, evenly spaced: it is one for the whole band."""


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
    panel: Panel
    components: tuple[int, int]
    seed: int
    estimation_snr_db: float | None
    refine: Use | None = None
    layers: int | None = None


def check_refinement(shape: Sequence[int], refine: str | None, layers: int | None) -> None:
    """Refuse a refinement that a grid of `shape` cannot have."""
    subbands, rank = shape[2], min(shape[3:])
    if refine is None:
        if layers is not None:
            raise InvalidInputError("layers belong to a refinement; give refine too, or drop them")
    elif refine not in USES:
        raise InvalidInputError(unknown_name("refine", str(refine), USES))
    elif subbands > MOST_REFINED_SUBBANDS:
        raise InvalidInputError(
            f"a refinement describes each subband, and {subbands} are over the limit of "
            f"{MOST_REFINED_SUBBANDS}; read the file with subbands=13, say"
        )
    elif layers is not None and not (isinstance(layers, int | np.integer) and 1 <= layers <= rank):
        raise InvalidInputError(f"layers is {layers}; give 1 to {rank}, the channels' rank")


def check_settings(
    shape: Sequence[int],
    *,
    scheme: Scheme = "gmm",
    bits: int = 6,
    pilots: int | Complex | None = None,
    snr_db: float | Sequence[float] = 0.0,
    array: Sizes | None = None,
    element_order: str | None = None,
    seed: int = 0,
    fixed_pilots: bool = False,
    rx_bits: int | None = None,
    estimation_snr_db: float | None = None,
    refine: Use | None = None,
    layers: int | None = None,
) -> FitSettings:
    """Check the arguments of `fit` against a grid of `shape`."""
    terminals, slots, _, n_rx, n_tx = shape
    if scheme not in ("gmm", "tuned"):
        raise InvalidInputError(unknown_name("scheme", scheme, ["gmm", "tuned"]))
    if not isinstance(bits, int | np.integer) or not 1 <= bits <= 32:
        raise InvalidInputError(f"bits is {bits}; give a whole number from 1 to 32")
    if seed < 0:
        raise InvalidInputError(f"seed is {seed}; give 0 or more")
    if scheme == "tuned" and rx_bits:
        raise InvalidInputError("the tuned scheme spends no bits on the receiver; drop rx_bits")
    if array is not None and n_rx != n_tx and Panel.of(array).n_tx == n_rx:
        raise InvalidInputError(
            f"array {Panel.of(array)} has {n_rx} elements but the channels have {n_tx} "
            f"base-station antennas and {n_rx} at the terminal; if the two ends are swapped, "
            "pass channels.swapaxes(-1, -2), or exchange bs and mt in axes"
        )
    panel = Panel.of(array, element_order, n_tx)
    if pilots is None:
        pilots = min(DEFAULT_PILOTS, n_tx)
    if isinstance(pilots, int | np.integer):
        matrix = dft_pilots(panel.sizes, int(pilots), element_order=panel.order)
    else:
        matrix, fixed_pilots = own_pilots(pilots, n_tx), True
    check_refinement(shape, refine, layers)
    # A refined report needs the whole channel, which orthonormal pilots on all ports show best.
    fixed_pilots |= refine is not None and matrix.shape[1] == n_tx
    check_sample_count(terminals * slots, 2**bits)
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
        panel=panel,
        components=split_bits(bits, n_rx, rx_bits),
        seed=seed,
        estimation_snr_db=estimation_snr_db,
        refine=refine,
        layers=layers,
    )


def check_fit_memory(shape: Sequence[int], settings: FitSettings) -> None:
    """Refuse a fit whose largest arrays, with their working copies, cannot fit in memory."""
    terminals, slots, subbands, n_rx, n_tx = shape
    samples, entries, levels = terminals * slots, 2**settings.bits, len(settings.snr_db)
    k_tx, k_rx = settings.components
    if settings.scheme == "tuned":
        matrices, tables = 14 * entries * settings.pilots.shape[1] ** 2, levels + 2
    else:
        matrices, tables = 14 * (k_tx * n_tx**2 + k_rx * n_rx**2), 2
    channels = (
        samples * (subbands if settings.refine else min(subbands, MOST_SUBBANDS)) * n_rx * n_tx
    )
    codebooks = 2 * levels * entries * n_tx * min(n_rx, n_tx)
    check_memory(
        16 * (channels + matrices + codebooks) + 4 * tables * samples * entries,
        "the fit",
        "use fewer bits, pilots or samples",
    )
