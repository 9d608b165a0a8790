"""The flags of `compare`, `simulate` and `network`. Those of a sweep are made from the settings."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gmmfb.commands import options
from gmmfb.commands.flag_groups import Flags, flag, under
from gmmfb.config.settings import SETTINGS, settings_of
from gmmfb.schemes.names import METHOD_FAMILIES

Plugin = Annotated[
    list[Path] | None, Option(help="A Python file that defines schemes, estimators or methods.")
]
TableFile = Annotated[Path | None, Option(help="Also save the table, as .tex or .md.")]
_USUAL_HEADING = "The usual options (a,b gives a row for each value)"
_USUAL = ("snr_db", "link", "budget", "pilot_budget", "load")
_HEADINGS = {
    "optional": "Pilots, estimator and index",
    "method": "Longer reports, ours and NR's",
    **dict.fromkeys(("loop", "time"), "Moving terminals"),
    "network": "The network",
}
METHODS_EPILOG = "\n\n".join(
    [
        *(f"{family}: {', '.join(names)}" for family, names in METHOD_FAMILIES.items()),
        "A method that ends in -h is given the true channel, and one in -y noisy pilots. In a "
        "scheduled cell, add -turns for terminals that take turns.",
    ]
)


def _usual(
    methods: Annotated[
        str | None, Option(help="Names from the list at the end, or a plug-in's.")
    ] = None,
    plugin: Plugin = None,
) -> None:
    """Declare which methods to run."""


def _others(
    parameter: Annotated[
        list[str] | None,
        Option(help="An argument of a plug-in's constructor and its values, such as size=8,16."),
    ] = None,
    seeds: Annotated[
        str | None, Option(help="Repeat the fits and the noise, such as 1,2,3. Default: --seed.")
    ] = None,
    keep: Annotated[
        Path | None,
        Option(envvar="GMMFB_KEEP", help="Keep fits, generated cells and results in this folder."),
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Declare how the work is done."""


def _outputs(
    metric: Annotated[str | None, Option(help="What --plot draws, such as sgcs or nmse.")] = None,
    baseline: Annotated[
        str | None, Option(help="What leads are measured from. Default: NR at the same bits.")
    ] = None,
    csv: Annotated[
        Path | None, Option(help="Also write all figures with their intervals to this file.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Save a plot against bits here.")] = None,
    plot_lead: Annotated[
        Path | None, Option(help="Save a plot of the leads and their intervals here.")
    ] = None,
    table: TableFile = None,
    out: Annotated[
        Path | None, Option(help="Save the model of our reports as this .npz, for `gmmfb import`.")
    ] = None,
    costs: Annotated[
        bool, Option("--costs", help="Also print the parameters, operations and encoding time.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Declare what is shown and saved."""


def _setting_flag(name: str) -> Flags:
    """Make a setting's flag, which takes several values unless it is a switch."""
    default, group, text, *_ = SETTINGS[name]
    is_switch = isinstance(default, bool)
    if default is not None and not is_switch:
        text += f" Default: {default:g}." if isinstance(default, float) else f" Default: {default}."
    option = Option(help=text, metavar=None if is_switch else "a,b", show_default=False)
    kind: Any = bool | None if is_switch else str | None
    heading = _USUAL_HEADING if name in _USUAL else _HEADINGS[group]
    return under(heading, [flag(name, Annotated[kind, option])])


def sweep_flags(without: Collection[str]) -> Flags:
    """Return the flags that choose methods and settings, `without` some of the settings."""
    names = dict.fromkeys((*_USUAL, *settings_of("method", "time", "loop"), *SETTINGS))
    of_settings = [one for name in names if name not in without for one in _setting_flag(name)]
    return [*under(_USUAL_HEADING, _usual), *of_settings]


OUTPUT_FLAGS = [*under("Results", _outputs), *under("Running", _others)]


def sweep_from(flags: dict[str, Any]) -> dict[str, Any]:
    """Turn the values of `sweep_flags` and `OUTPUT_FLAGS` into the keys that a sweep states."""
    sweep = {key: flags[key] for key in (*SETTINGS, "seeds") if flags.get(key) is not None}
    sweep = {
        key: options.values(one) if isinstance(one, str) else one for key, one in sweep.items()
    }
    for key in ("methods", "metric", "estimator"):  # Names, even if they look like numbers.
        if flags[key]:
            sweep[key] = [name.strip() for name in flags[key].split(",")]
    sweep["parameters"] = dict(map(options.parameter, flags["parameter"] or ()))
    return {"seeds": flags["seed"], "baseline": flags["baseline"]} | sweep
