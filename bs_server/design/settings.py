"""The choices behind a fit, and the checks that need no more than the data's shape."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from common.errors import InvalidInputError, unknown_name
from common.gmm.kronecker import split_bits
from common.link.names import MOST_LAYERS, Link, Use, check_link
from common.memory import check_memory
from common.mimo.antennas import Panel, Sizes
from common.mimo.pilots import dft_pilots, noise_variance, own_pilots
from common.refine.stacks import USES
from common.types import Complex

Scheme: TypeAlias = Literal["gmm", "tuned"]
PilotSet: TypeAlias = Literal["dft", "cell"]
DEFAULT_PILOTS = 8
_MOST_BITS = 32
_WORKING_COPIES = 14  # Of the mixture's matrices, at a fit's peak.
MOST_REFINED_SUBBANDS = 64
"""A refinement's tables and its decoding time grow with the subbands."""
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
class FitOptions:
    """What a fit is asked for: the arguments of `fit`, which explains them, not yet checked."""

    scheme: Scheme = "gmm"
    bits: int = 6
    pilots: int | Complex | None = None
    snr_db: float | Sequence[float] | None = None
    median_snr_db: float | None = None
    link: Link = "shannon"
    array: Sizes | None = None
    element_order: str | None = None
    seed: int = 0
    fixed_pilots: bool = False
    rx_bits: int | None = None
    estimation_snr_db: float | None = None
    refine: Use | None = None
    layers: int | None = None
    pilot_set: PilotSet | None = None


@dataclass(frozen=True, eq=False)
class FitSettings:
    """A fit's options, checked against the data and with every default filled in.

    Attributes:
        snr_db: the SNRs, rising.
        pilots: those that the index is designed on.
        burst_pilots: if terminals observe more than those, for refined reports: what they
            observe.
        of_median: they are the median terminal's, and not those of the set's mean power.
        is_quick: the index will only start longer reports, so it gets little tuning.
        on_cell_beams: the fit puts the cell's strongest beams in place of as many of those pilots.
    """

    scheme: Scheme
    bits: int
    pilots: Complex
    learn_pilots: bool
    snr_db: tuple[float, ...]
    of_median: bool
    link: Link
    panel: Panel
    components: tuple[int, int]
    seed: int
    estimation_snr_db: float | None
    refine: Use | None = None
    layers: int | None = None
    burst_pilots: Complex | None = None
    is_quick: bool = False
    on_cell_beams: bool = False


def check_refinement(
    shape: Sequence[int], refine: str | None, layers: int | None, link: Link
) -> None:
    """Refuse a refinement that a grid of `shape` cannot have."""
    subbands = shape[2]
    rank = min(*shape[3:], MOST_LAYERS) if link == "nr" else min(shape[3:])
    if refine is None:
        if layers is not None:
            raise InvalidInputError(
                "layers is a setting of refined reports; give refine=single-user too, or drop it"
            )
    elif refine not in USES:
        raise InvalidInputError(unknown_name("refine", str(refine), USES))
    elif subbands > MOST_REFINED_SUBBANDS:
        raise InvalidInputError(
            f"a refinement describes each subband, and {subbands} are over the limit of "
            f"{MOST_REFINED_SUBBANDS}; keep fewer when reading the file, as with subbands=13"
        )
    elif layers is not None and not (isinstance(layers, int | np.integer) and 1 <= layers <= rank):
        raise InvalidInputError(f"layers is {layers}; give 1 to {rank}, the most that can be sent")


def _checked_panel(options: FitOptions, n_rx: int, n_tx: int) -> Panel:
    if options.array is not None and n_rx != n_tx and Panel.of(options.array).n_tx == n_rx:
        raise InvalidInputError(
            f"array {Panel.of(options.array)} has {n_rx} elements but the channels have {n_tx} "
            f"base-station antennas and {n_rx} at the terminal; if the two ends are swapped, "
            "exchange bs and mt in axes (in Python, channels.swapaxes(-1, -2))"
        )
    return Panel.of(options.array, options.element_order, n_tx)


def _checked_pilots(options: FitOptions, panel: Panel) -> tuple[Complex, bool]:
    """Return the pilots, and whether the fit is to learn better ones."""
    count = min(DEFAULT_PILOTS, panel.n_tx) if options.pilots is None else options.pilots
    if not isinstance(count, int | np.integer):
        return own_pilots(count, panel.n_tx), False
    pilots = dft_pilots(panel.sizes, int(count), element_order=panel.order)
    # A refined report needs the whole channel, which orthonormal pilots on all ports show best.
    shows_whole_channel = options.refine is not None and count == panel.n_tx
    return pilots, options.scheme == "tuned" and not (options.fixed_pilots or shows_whole_channel)


def _checked_snrs(options: FitOptions) -> tuple[float, ...]:
    if options.snr_db is not None and options.median_snr_db is not None:
        raise InvalidInputError("median_snr_db takes the place of snr_db; give only one of them")
    stated = options.snr_db if options.median_snr_db is None else options.median_snr_db
    levels = tuple(
        sorted({float(level) for level in np.atleast_1d(0 if stated is None else stated)})
    )
    if not levels:
        raise InvalidInputError("snr_db is empty; give at least one SNR")
    for level in (*levels, options.estimation_snr_db or 0):
        noise_variance(level)  # Refuses one that is out of range.
    return levels


def check_settings(shape: Sequence[int], options: FitOptions) -> FitSettings:
    """Check a fit's options against a grid of `shape`, and fill in the defaults."""
    terminals, slots, _, n_rx, n_tx = shape
    bits = options.bits
    if options.scheme not in ("gmm", "tuned"):
        raise InvalidInputError(unknown_name("scheme", options.scheme, ["gmm", "tuned"]))
    if not isinstance(bits, int | np.integer) or not 1 <= bits <= _MOST_BITS:
        raise InvalidInputError(f"bits is {bits}; give a whole number from 1 to {_MOST_BITS}")
    if options.seed < 0:
        raise InvalidInputError(f"seed is {options.seed}; give 0 or more")
    if options.scheme == "tuned" and options.rx_bits:
        raise InvalidInputError("the tuned scheme spends no bits on the receiver; drop rx_bits")
    check_link(options.link)
    panel = _checked_panel(options, n_rx, n_tx)
    pilots, learn_pilots = _checked_pilots(options, panel)
    burst_pilots = None
    is_count = not isinstance(options.pilots, np.ndarray | list | tuple)
    on_cell_beams = options.pilot_set == "cell"
    if options.pilot_set not in (None, "dft", "cell"):
        raise InvalidInputError(unknown_name("pilot_set", str(options.pilot_set), ["dft", "cell"]))
    if on_cell_beams and not is_count:
        raise InvalidInputError(
            "pilot_set=cell chooses the pilots; give only their count, and no matrix or split"
        )
    count = pilots.shape[1]
    learn_pilots &= not on_cell_beams
    shows_channel = on_cell_beams or (is_count and count == n_tx)
    if options.link == "nr" and options.refine and shows_channel and count > DEFAULT_PILOTS:
        # A mixture over all pilots would be most of the download, and the index hardly needs it.
        burst_pilots = pilots
        pilots, learn_pilots = _checked_pilots(replace(options, pilots=None), panel)
    check_refinement(shape, options.refine, options.layers, options.link)
    check_sample_count(terminals * slots, 2**bits)
    return FitSettings(
        scheme=options.scheme,
        bits=int(bits),
        pilots=pilots,
        learn_pilots=learn_pilots,
        snr_db=_checked_snrs(options),
        of_median=options.median_snr_db is not None,
        link=options.link,
        panel=panel,
        components=split_bits(bits, n_rx, options.rx_bits),
        seed=options.seed,
        estimation_snr_db=options.estimation_snr_db,
        refine=options.refine,
        layers=options.layers,
        burst_pilots=burst_pilots,
        on_cell_beams=on_cell_beams,
    )


def check_fit_memory(shape: Sequence[int], settings: FitSettings) -> None:
    """Refuse a fit whose largest arrays, with their working copies, cannot fit in memory."""
    terminals, slots, subbands, n_rx, n_tx = shape
    samples = terminals * slots
    entries = 2**settings.bits
    levels = len(settings.snr_db)
    if not settings.refine:
        subbands = min(subbands, MOST_SUBBANDS)

    # Complex elements, and the number of real tables of (samples, entries).
    channels = samples * subbands * n_rx * n_tx
    codebooks = 2 * levels * entries * n_tx * min(n_rx, n_tx)
    if settings.scheme == "tuned":
        mixture = entries * settings.pilots.shape[1] ** 2
        tables = levels + 2
    else:
        k_tx, k_rx = settings.components
        mixture = k_tx * n_tx**2 + k_rx * n_rx**2
        tables = 2
    complex_bytes = np.dtype(complex).itemsize * (channels + _WORKING_COPIES * mixture + codebooks)
    table_bytes = np.dtype(np.float32).itemsize * tables * samples * entries
    check_memory(complex_bytes + table_bytes, "the fit", "use fewer bits, pilots or samples")
