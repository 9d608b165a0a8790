"""The one reader behind uploads, commands and the library. It knows formats by their content."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from common.channels.axes import channel_shape, in_channel_order, infer_axes, parse_axes
from common.channels.formats import hdf5, mat5, npy, text
from common.channels.scaling import sample_powers
from common.channels.variables import Limits, Unusable, Variable, choose
from common.errors import ChannelFileError, GmmFeedbackError, LimitError, unknown_name
from common.parallel import blocks
from common.types import Complex, Real

Normalize: TypeAlias = Literal["dataset", "sample"]
_PATH_LOSS_SPREAD_DB = 20


@dataclass(frozen=True, eq=False)
class ChannelSet:
    """The channels of a file, and how it was read.

    Attributes:
        channels: (samples, n_rx, n_tx), complex64, scaled to mean |h|^2 = 1.
        mean_power: the mean |h|^2 of the kept samples, before scaling.
    """

    channels: Complex
    variable: str
    axes: str
    normalize: Normalize
    mean_power: float
    warnings: tuple[str, ...]

    def describe(self) -> dict[str, Any]:
        """Everything but the channels, as JSON values."""
        sizes = dict(zip(("samples", "n_rx", "n_tx"), self.channels.shape, strict=True))
        reading = {name: value for name, value in vars(self).items() if name != "channels"}
        return sizes | reading | {"warnings": list(self.warnings)}


def _variables(path: Path, files: ExitStack, limits: Limits) -> list[Variable | Unusable]:
    file = files.enter_context(path.open("rb"))
    head = file.read(128)
    if not head:
        raise ChannelFileError(
            "the file is empty; send its bytes, with curl as --data-binary @FILE"
        )
    if head.startswith(b"\x93NUMPY"):
        return npy.npy_variables(path)
    if head.startswith(b"PK\x03\x04"):
        return npy.npz_variables(path, files)
    if hdf5.is_hdf5(file):
        return hdf5.variables(path, files, limits, matlab=head.startswith(b"MATLAB"))
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return mat5.variables(file, limits)
    if head.startswith(b"--") and b"Content-Disposition" in head:
        raise ChannelFileError(
            "this is a multipart form; send the file's own bytes, with curl as --data-binary @FILE"
        )
    return text.variables(path, limits)


def _refuse_images(stored: NDArray[Any], variable: Variable) -> None:
    """Channels have parts around 0. Sets prepared for CsiNet are shifted to lie around 0.5."""
    parts = (stored.real, stored.imag) if variable.is_complex else (stored,)
    if all(part.min() >= 0 and part.max() <= 1 and abs(part.mean() - 0.5) < 0.1 for part in parts):
        raise ChannelFileError(
            f"{variable} holds real values in [0, 1] centred on 0.5, as in CsiNet's angle-delay "
            "images, not complex channels; give the complex antenna-domain channels instead"
        )


def _as_channels(stored: NDArray[Any], names: list[str]) -> Complex:
    """(samples, n_rx, n_tx) in the stored precision; a view where the layout allows."""
    ordered = in_channel_order(stored, names)
    if "reim" in names:
        parts = np.ascontiguousarray(ordered, "f4" if stored.itemsize <= 4 else "f8")
        ordered = parts.view(np.result_type(parts, np.complex64))
    return ordered.reshape(channel_shape(stored.shape, names))


def _scaled(raw: Complex, normalize: Normalize, warnings: list[str]) -> tuple[Complex, float]:
    """The non-zero samples at unit power in single precision, and their power before."""
    powers = sample_powers(raw)
    if not np.isfinite(powers).all():
        first = int(np.isfinite(powers).argmin())
        fault = "NaN" if np.isnan(raw[first]).any() else "infinite or overflowing"
        raise ChannelFileError(
            f"sample {first} (counted from 0) holds {fault} values, and "
            f"{(~np.isfinite(powers)).sum()} sample(s) in all are not finite; remove or repair them"
        )
    if not powers.any():
        raise ChannelFileError(
            "every sample is zero, from sample 0 on; check that this variable holds the channels"
        )
    # Beside the strongest sample, anything weaker than this is zero in single precision.
    kept = np.flatnonzero(powers > (1e-60 * powers.max() if normalize == "dataset" else 0))
    if len(kept) < len(raw):
        warnings.append(f"dropped {len(raw) - len(kept)} of {len(raw)} samples that are all zero")
    powers = powers[kept]
    low, high = 10 * np.log10(np.percentile(powers, [5, 95]))
    dominance = 10 * np.log10(powers.mean() / np.median(powers))
    if normalize == "dataset" and max(high - low, 2 * dominance) > _PATH_LOSS_SPREAD_DB:
        warnings.append(
            f"the samples' powers span {10 * np.ptp(np.log10(powers)):.0f} dB, as if path loss "
            "were left in, and the strongest will dominate a fit; consider normalize=sample"
        )
    mean_power = float((powers / len(powers)).sum())
    scales: Real = (powers if normalize == "sample" else np.full(len(kept), mean_power)) ** -0.5
    channels = np.empty((len(kept), *raw.shape[1:]), np.complex64)
    for block in blocks(len(kept), 2**20 // raw[0].size):
        channels[block] = raw[kept[block]] * scales[block, None, None]
    if not channels.imag.any():
        warnings.append("every imaginary part is zero; check that none was lost on saving")
    return channels, mean_power


def _read(
    variable: Variable, axes: str | Sequence[str] | None, limits: Limits, warnings: list[str]
) -> tuple[Complex, list[str]]:
    if not variable.size:
        raise ChannelFileError(f"{variable} is empty; save at least one channel")
    smallest_item = 8 if variable.is_complex else 4
    limits.check_size(variable.name, variable.size * max(variable.item_size, smallest_item))
    names = parse_axes(axes, variable) if axes else None
    stored = None
    if not variable.is_complex or "," in variable.name:
        stored = variable.load()
        _refuse_images(stored, variable)
    if not variable.is_complex and ("reim" not in names if names else 2 not in variable.shape):
        raise ChannelFileError(
            f"{variable} is real, not complex channels; save complex values, name an axis of "
            "length 2 as reim in axes, or name both parts, e.g. variable=H_r,H_i"
        )
    if names is None:
        names = variable.axes.split(",") if variable.axes else infer_axes(variable)
    _, n_rx, n_tx = channel_shape(variable.shape, names)
    if limits.antennas is not None and max(n_rx, n_tx) > limits.antennas:
        raise LimitError(
            f"axes={','.join(names)} gives {variable} {max(n_rx, n_tx)} antennas at one end, over "
            f"the limit of {limits.antennas}; check the axes or raise GMMFB_MAX_ANTENNAS"
        )
    if n_rx > n_tx:
        warnings.append(f"the terminal has more antennas ({n_rx}) than the base station ({n_tx})")
    return _as_channels(variable.load() if stored is None else stored, names), names


def read_channels(
    path: str | os.PathLike[str],
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    normalize: Normalize = "dataset",
    *,
    limits: Limits = Limits(),  # noqa: B008 (frozen)
    prefer: str | None = None,
) -> ChannelSet:
    """Read channels from .npy, .npz, MAT v5 to v7.3, HDF5 or CSV. `docs/files.md` has the rules.

    Args:
        variable: the array's name, or `"real,imaginary"` for two arrays.
        axes: `sample`, `bs`, `mt` or `reim` for each stored axis. A plain case is inferred.
        normalize: scale the whole set, or each sample, to mean |h|^2 = 1.
        prefer: the variable to take if the file has it and `variable` is not given.
    """
    if normalize not in ("dataset", "sample"):
        raise ChannelFileError(unknown_name("normalize", normalize, ["dataset", "sample"]))
    source = Path(path)
    if not source.is_file():
        raise ChannelFileError(f"there is no file {source}; check the path")
    try:
        with ExitStack() as files:
            chosen, warnings = choose(_variables(source, files, limits), variable, prefer)
            warnings += chosen.notes
            raw, names = _read(chosen, axes, limits, warnings)
            channels, mean_power = _scaled(raw, normalize, warnings)
    except (GmmFeedbackError, PermissionError):
        raise
    except MemoryError as error:
        raise LimitError("the file needs more memory than there is; use fewer samples") from error
    except Exception as error:  # The formats' libraries raise all kinds on damaged input.
        raise ChannelFileError(
            f"the file is damaged or cut short ({type(error).__name__}: {error}); save or copy "
            "it again"
        ) from error
    return ChannelSet(
        channels, chosen.name, ",".join(names), normalize, mean_power, tuple(warnings)
    )
