"""From a file's values to channels that can be fitted: no guards, padding or NaN; at unit power."""

import math
import re
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.channels import tracks
from common.channels.axes import Axes
from common.channels.grids import evenly_spaced, folded
from common.channels.path_loss import has_path_loss
from common.channels.scaling import sample_powers
from common.channels.subcarriers import unused_subcarriers
from common.errors import ChannelFileError
from common.parallel import blocks
from common.text import in_ranges
from common.types import Booleans, Complex, Integers, Real

Normalize: TypeAlias = Literal["dataset", "sample"]
_SINGLE_PRECISION_SPAN = 1e-60  # Beside the strongest sample, a weaker power than this is zero.
_BLOCK_ELEMENTS = 2**20
_JUDGED_VALUES = 2**18  # Subcarriers are judged on about so many values,
_FEWEST_BANDS = 16  # and on so many samples or more, if the set has them.
_EQUALLY_STRONG = 0.7  # The weakest cell's power over the strongest one's.
_MANY_LOST = 0.25  # Losing this share of the terminals to gaps is worth a warning.


class Kept(NamedTuple):
    """The terminals to keep, the (terminals, length) slots of each, and its mean |h|^2 in those."""

    terminals: Integers
    slots: Integers
    powers: Real

    def of(self, raw: Complex, block: slice = slice(None)) -> Complex:
        """Copy that part out of a grid."""
        return raw[self.terminals[block, None], self.slots[block]]


def _some_bands(stored: NDArray[Any], axes: Axes) -> Complex:
    """Return samples that are not empty, from across a set, as (samples, subcarriers, antennas)."""
    most_values = _JUDGED_VALUES
    while True:
        some, its_axes = stored, axes
        for axis in np.argsort(axes.shape)[::-1]:
            if axes.names[axis] in ("sample", "time") and some.size > most_values:
                total = axes.shape[axis]
                count = min(max(total * most_values // some.size, _FEWEST_BANDS), total)
                some, its_axes = its_axes.taken(some, axis, evenly_spaced(total, count))
        grid = its_axes.to_grid(some)
        bands = grid.reshape(math.prod(grid.shape[:2]), grid.shape[2], -1)
        bands = bands[(np.isfinite(bands) & (bands != 0)).any(axis=(1, 2))]
        if len(bands) >= _FEWEST_BANDS or some.size == stored.size:
            return bands
        most_values *= 16  # Nearly all of a ray tracer's terminals may be blocked.


def _refuse_faults(raw: Complex, is_faulty: Booleans) -> None:
    """Name the first of the (terminals, slots, subbands) that are not finite."""
    first = int(is_faulty.argmax())
    is_nan = np.isnan(folded(raw)[first]).any()
    fault = "NaN" if is_nan else "infinite or overflowing"
    way_out = ", or pass drop_nan=true to leave out their terminals" if is_nan else ""
    raise ChannelFileError(
        f"sample {first} (counted from 0) holds {fault} values, and {is_faulty.sum()} sample(s) in "
        f"all are not finite; remove or repair them{way_out}"
    )


@dataclass
class Cleaner:
    """Leaves out what is no channel, and says what it did.

    Attributes:
        axes: the file's reading.
        normalize, drop_nan, subbands, slots, slot_step: as in `read_channels`.
        notes: gets a line for all that is dropped.
        doubts: gets one instead where much is lost.
        subcarriers_per_subband: of those in use, how many each one that is kept stands for.
    """

    axes: Axes
    normalize: Normalize
    drop_nan: bool
    subbands: int | None
    slots: int | None
    slot_step: int
    notes: list[str]
    doubts: list[str] = field(default_factory=list)
    subcarriers_per_subband: float = 1

    def _used_subcarriers(self, stored: NDArray[Any], axes: Axes) -> Integers:
        total = axes.grid_shape[2]
        is_used = np.ones(total, bool)
        if total > 1 and len(bands := _some_bands(stored, axes)):
            for kind, is_unused in unused_subcarriers(bands).items():
                if is_unused.any():
                    self.notes.append(
                        f"dropped {is_unused.sum()} of {total} subcarriers that {kind}: "
                        f"{in_ranges(np.flatnonzero(is_unused).tolist())} (counted from 0)"
                    )
                is_used &= ~is_unused
        return np.flatnonzero(is_used)

    def chosen_grid(self, stored: NDArray[Any], axes: Axes) -> Complex:
        """Return the grid of the steps that were asked for, and of subcarriers that are in use."""
        stored = stored.reshape(axes.shape)
        if "time" in axes.names:
            steps = slice(None, None, self.slot_step)
            stored, axes = axes.taken(stored, axes.names.index("time"), steps)

        # The subbands are spread over what is left. Choosing them first saves a copy of the rest.
        used = self._used_subcarriers(stored, axes)
        count = min(self.subbands or len(used), len(used))
        self.subcarriers_per_subband = len(used) / max(count, 1)
        used = used[evenly_spaced(len(used), count)]
        if len(used) < axes.grid_shape[2]:
            stored, axes = axes.taken(stored, axes.names.index("subcarrier"), used)
        return axes.to_grid(stored)

    def _live_slots(self, raw: Complex, powers: Real) -> Booleans:
        """Mark the (terminals, slots) that hold a channel. NaN may only pad a track."""
        is_finite = np.isfinite(powers)
        strongest = powers.max(initial=0, where=is_finite)
        weakest = _SINGLE_PRECISION_SPAN * strongest if self.normalize == "dataset" else 0
        is_live = np.asarray(is_finite.all(axis=2) & (powers > weakest).any(axis=2))
        if is_finite.all():
            return is_live

        is_odd = ~is_finite.all(axis=2)
        is_nan = np.isnan(raw[is_odd]).reshape(is_odd.sum(), -1)
        has_nan, is_padding = np.zeros((2, *is_odd.shape), bool)
        has_nan[is_odd], is_padding[is_odd] = is_nan.any(axis=1), is_nan.all(axis=1)
        is_padding &= ~tracks.within_tracks(is_live) & is_live.any(axis=1, keepdims=True)
        is_faulty = is_odd & ~is_padding
        if self.drop_nan:  # A slot with NaN is then a gap, which takes its terminal with it.
            is_faulty &= ~has_nan.any(axis=1, keepdims=True)
        if is_faulty.any():
            _refuse_faults(raw, is_faulty[..., None] & ~is_finite)

        is_spoilt = np.asarray((has_nan & ~is_padding).any(axis=1))
        if np.all(is_spoilt | ~is_live.any(axis=1)) and is_spoilt.any():
            raise ChannelFileError(
                "every terminal holds NaN, so none would be left; if it marks lost slots, name "
                "that axis sample, and if it pads paths or antennas, cut them off"
            )
        if is_spoilt.any():
            remedy = f"; {self._gap_remedy(is_live)}" if is_live[is_spoilt].any() else ""
            self.notes.append(
                f"dropped {is_spoilt.sum()} of {len(raw)} samples that hold NaN{remedy}"
            )
        return is_live & ~is_spoilt[:, None]

    def _gap_remedy(self, is_live: Booleans) -> str:
        axes = re.sub(r"\btime\b", "sample", self.axes.text)
        return (
            f"to keep all {is_live.sum()} good slots, each as a sample of its own, name the time "
            f"axis sample: axes={axes}"
        )

    def _note_windows(self, windows: tracks.Windows, is_live: Booleans) -> None:
        total, length = len(is_live), windows.slots.shape[1]
        if length < windows.longest and not self.slots:
            self.notes.append(
                f"the tracks have {windows.shortest} to {windows.longest} slots, and were cut to "
                f"{length}; to keep only the longer ones, pass slots={windows.longest} or fewer"
            )
        if windows.too_short:
            self.notes.append(
                f"dropped {windows.too_short} of {total} samples that are all zero in some slot, "
                f"or have fewer than {length}; to keep them, pass slots={windows.shortest}"
            )
        if windows.with_gaps:
            (self.doubts if windows.with_gaps > _MANY_LOST * total else self.notes).append(
                f"dropped {windows.with_gaps} of {total} samples that are all zero in some slot, "
                f"as where a packet was lost; {self._gap_remedy(is_live)}"
            )

    def kept(self, raw: Complex) -> Kept:
        """Find the part of a grid that has a channel in every slot."""
        powers = sample_powers(folded(raw)).reshape(raw.shape[:3])
        is_live = self._live_slots(raw, powers)
        if not is_live.any():
            raise ChannelFileError(
                "every sample is zero, from sample 0 on; check that this variable holds the "
                "channels"
            )
        is_silent = ~is_live.any(axis=1) & np.isfinite(powers).all(axis=(1, 2))
        slots = np.flatnonzero(is_live.any(axis=0))
        dropped = {"samples": is_silent.sum(), "slots": raw.shape[1] - len(slots)}
        for (label, count), total in zip(dropped.items(), raw.shape, strict=False):
            if count:
                self.notes.append(f"dropped {count} of {total} {label} that are all zero")

        windows = tracks.common_windows(is_live[:, slots], self.slots)
        if not len(windows.terminals):
            raise ChannelFileError(
                "every terminal is all zero in some slot, so none has a whole track; "
                + self._gap_remedy(is_live)
            )
        self._note_windows(windows, is_live)
        terminals, slots = windows.terminals, slots[windows.slots]
        return Kept(terminals, slots, powers[terminals[:, None], slots].mean(axis=(1, 2)))

    def scaled(self, raw: Complex, kept: Kept) -> tuple[Complex, float]:
        """Return the kept part at unit power in single precision, and its mean |h|^2 before."""
        count = len(kept.terminals)
        # Dividing first keeps the sum from overflowing.
        mean_power = float((kept.powers / count).sum())
        references = kept.powers if self.normalize == "sample" else np.full(count, mean_power)
        scales = (references**-0.5).reshape(-1, 1, 1, 1, 1)
        grid = np.empty((*kept.slots.shape, *raw.shape[2:]), np.complex64)
        for block in blocks(count, _BLOCK_ELEMENTS // raw[0].size):
            part = raw[block] if grid.shape == raw.shape else kept.of(raw, block)
            grid[block] = part * scales[block]
        return grid, mean_power

    def strongest_cells(self, grid: Complex) -> Complex:
        """Return each terminal's channels from the cell that it hears best."""
        links = by_cell(grid, self.axes.cells)
        powers = np.array([sample_powers(links[:, cell]) for cell in range(self.axes.cells)])
        if np.median(powers.min(axis=0) / powers.max(axis=0)) > _EQUALLY_STRONG:
            self.doubts.append(
                "all cells are about equally strong at each terminal, as if every link had been "
                "scaled by itself, so chance picks its cell and interference is far too high; "
                "save the links with their path loss, in Sionna without normalisation"
            )
        return links[np.arange(len(links)), powers.argmax(axis=0)]

    def note_path_loss(self, kept: Kept) -> None:
        """Say so if the terminals' powers differ widely."""
        if self.normalize == "dataset" and has_path_loss(kept.powers):
            self.notes.append(
                f"the samples' powers span {10 * np.ptp(np.log10(kept.powers)):.0f} dB, as if path "
                "loss were left in. Studies, and fits for the median SNR or for link=nr, serve "
                "each terminal at its own SNR; in another fit the strongest dominate, unless you "
                "pass normalize=sample"
            )


def by_cell(grid: Complex, cells: int) -> Complex:
    """Take a grid from `Axes.to_grid` apart: (terminals, cells, slots, subbands, n_rx, n_tx)."""
    return np.moveaxis(grid.reshape(*grid.shape[:3], cells, -1, grid.shape[4]), 3, 1)
