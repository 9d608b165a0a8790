"""Commands on channel files."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gmmfb.commands import options


def show_reading(description: dict[str, Any], as_json: bool) -> None:
    from gmmfb.console import note, print_json, print_table

    if as_json:
        return print_json(description)
    rows = [row for row in description.items() if row[0] != "warnings" and row[1] is not None]
    print_table(None, rows)
    for warning in description["warnings"]:
        note(f"warning: {warning}")
    return None


def inspect(
    file: Path,
    variable: options.Variable = None,
    axes: options.Axes = None,
    normalize: options.Normalize = "dataset",
    as_json: options.AsJson = False,
) -> None:
    """Show how a channel file is read."""
    from bs_server.settings import ReadLimits
    from common import read_channels

    how: Any = normalize
    found = read_channels(file, variable, axes, how, limits=ReadLimits().limits)
    show_reading({"name": None, "estimation_snr_db": None} | found.describe(), as_json)


def generate(
    out: Annotated[Path, Option(help="The .npz or .mat file to write.")],
    samples: Annotated[int, Option(min=1)] = 20_000,
    array: options.Array = "8x4",
    rx: Annotated[int, Option(min=1, help="Terminal antennas.")] = 16,
    seed: options.Seed = 0,
) -> None:
    """Generate paired uplink and downlink channels (TR 38.901 UMa)."""
    import numpy as np

    from common import InvalidInputError, generate_channels
    from common.atomic import atomic_write
    from common.mimo.antennas import parse_array

    sizes, kind = parse_array(array or ""), out.suffix.lower()
    if kind not in (".npz", ".mat"):
        raise InvalidInputError(f"cannot tell the format of {out}; end it in .npz or .mat")
    with atomic_write(out) as file:
        pairs = generate_channels(samples, np.random.default_rng(seed), array=sizes, n_rx=rx)
        arrays: dict[str, Any] = {"H_ul": pairs.uplink.swapaxes(1, 2), "H_dl": pairs.downlink}
        arrays |= {"los": pairs.los, "indoor": pairs.indoor, "position": pairs.position}
        if kind == ".npz":
            np.savez(file, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(file, arrays)
    print(f"{out}: H_ul {arrays['H_ul'].shape}, H_dl {arrays['H_dl'].shape}")
