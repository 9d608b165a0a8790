"""Commands on channel files."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gmmfb.commands import options
from gmmfb.commands.channel_flags import READING_FLAGS, reading_from
from gmmfb.commands.flag_groups import with_flags


def show_reading(description: dict[str, Any], as_json: bool) -> None:
    """Print how a file was read, with its warnings on standard error."""
    from gmmfb.console import print_json, print_table, warning

    for line in description["warnings"]:
        warning(line)
    if as_json:
        print_json(description)
        return
    rows = [
        (name, value)
        for name, value in description.items()
        if name != "warnings" and value is not None
    ]
    print_table(None, rows)


@with_flags(READING_FLAGS)
def inspect(
    files: options.ChannelFiles,
    subbands: options.Subbands = None,
    element_order: options.ElementOrder = None,
    array: options.Array = None,
    slots: options.Slots = None,
    as_json: options.AsJson = False,
    **flags: Any,
) -> None:
    """Show how a channel file is read."""
    from bs_server.settings import ReadLimits
    from common.channels.reader import ReadOptions, read_quietly
    from common.channels.structure import doubt_about_layout
    from common.mimo.antennas import Panel

    sizes: dict[str, Any] = {
        "subbands": subbands,
        "slots": slots,
        "array": array,
        "element_order": element_order,
    }
    reading = ReadOptions(**reading_from(flags), **sizes)
    found = read_quietly(files, reading, ReadLimits().limits)
    description: dict[str, Any] = {"name": None, "estimation_snr_db": None} | found.describe()
    if array and (doubt := doubt_about_layout(found.grid, Panel.of(array, found.element_order))):
        description["warnings"].append(doubt)
    show_reading(description, as_json)


def generate(
    out: Annotated[Path, Option(help="The .npz or .mat file to write.")],
    samples: Annotated[
        int | None, Option(min=1, help="Terminals; default: 20000, or 8000 for nr.")
    ] = None,
    scenario: options.Scenario = None,
    tr38901: options.Tr38901 = None,
    array: options.Array = None,
    rx: options.Rx = None,
    subbands: options.Subbands = None,
    slots: options.Slots = None,
    speeds: options.Speeds = None,
    seed: options.Seed = 0,
) -> None:
    """Generate paired uplink and downlink channels (TR 38.901 UMa)."""
    from common.channels.generator import find_scenario
    from gmmfb.generated import layout_for, save_generated

    sizes = {"array": array, "rx": rx, "subbands": subbands, "slots": slots}
    moving = options.numbers("--speeds", speeds)
    layout = layout_for(scenario=scenario, tr38901=tr38901, speeds=moving, **sizes)
    shapes = save_generated(out, samples or find_scenario(scenario).train_samples, seed, layout)
    print(f"{out}: H_ul {shapes['H_ul']}, H_dl {shapes['H_dl']}")
