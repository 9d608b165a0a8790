"""The flags that `demo`, `compare`, `simulate` and `network` share."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from gmmfb.commands import options
from gmmfb.schemes.names import METHOD_NAMES

Plugin = Annotated[list[Path] | None, Option(help="A Python file that defines schemes or methods.")]
TableFile = Annotated[Path | None, Option(help="Also save the table, as .tex or .md.")]
_METHODS_HELP = (
    f"Names, with commas between them: {', '.join(METHOD_NAMES)}, or a plug-in's. Those ending in "
    "-h are given the true channel, and those in -y noisy pilots. In `simulate`, add -turns for "
    "terminals that take turns."
)


def channel_flags(
    context: Context,
    train_file: options.TrainFile = None,
    eval_file: options.EvalFile = None,
    scenario: options.Scenario = None,
    array: options.Array = None,
    element_order: options.ElementOrder = None,
    subbands: options.Subbands = None,
    slots: options.Slots = None,
    speeds: options.Speeds = None,
    seed: options.Seed = 0,
    rx: options.Rx = None,
    train_samples: options.Samples = None,
    eval_samples: options.Samples = None,
    train_variable: options.Variable = None,
    train_axes: options.Axes = None,
    train_layout: options.Layout = None,
    eval_variable: options.Variable = None,
    eval_axes: options.Axes = None,
    eval_layout: options.Layout = None,
    layout: options.Layout = None,
    normalize: options.Normalize = "dataset",
    drop_nan: options.DropNan = False,
    slot_step: options.SlotStep = None,
) -> None:
    """Which channels to use."""


def method_flags(
    methods: Annotated[str | None, Option(help=_METHODS_HELP)] = None,
    budget: Annotated[
        str | None,
        Option(
            help="The most bits that a terminal sends in a slot, or several: 12,60. Each method "
            "gets its best size, period and rank within that."
        ),
    ] = None,
    bits: Annotated[int | None, Option(help="Those of the index. Default: 6.")] = None,
    pilots: options.Pilots = None,
    pilot_set: Annotated[
        str | None,
        Option(
            help="Which DFT columns are the pilots: even, first, or with a split such as even:4x2. "
            "Or learned, for those of `tuned`. Default: even."
        ),
    ] = None,
    report_bytes: Annotated[
        str | None, Option(help="The size of refined reports, or several: 8,14,26. Default: 14.")
    ] = None,
    combination: Annotated[
        str | None,
        Option(help="A Type II codebook's parameter combination, or several: 1,3,6. Default: 1."),
    ] = None,
    intervals: Annotated[
        str | None,
        Option(help="Those of a Doppler report: 1, 2, 4 or 8. Default: up to 4 in a period."),
    ] = None,
    max_rank: Annotated[
        str | None, Option(help="The most layers in NR's and in refined reports, or several: 1,2.")
    ] = None,
    refine: options.Refine = None,
    parameter: Annotated[
        list[str] | None,
        Option(help="An argument of a plug-in's scheme and its values, such as size=8,16."),
    ] = None,
    predict: Annotated[
        bool | None,
        Option(help="Let methods with pilots on all ports predict. It is a network's default."),
    ] = None,
    report_period: Annotated[
        str | None, Option(help="Report every so many slots, or several: 1,2,4. Default: 1.")
    ] = None,
    report_loss: Annotated[
        str | None, Option(help="The share of the reports that are lost, or several: 0,0.1.")
    ] = None,
    warm_up: options.WarmUp = None,
    eval_uplink_file: Annotated[
        Path | None,
        Option("--eval-uplink", help="The uplink of the --eval terminals, to form their pilots."),
    ] = None,
    eval_uplink_variable: options.Variable = None,
    eval_uplink_axes: options.Axes = None,
    eval_uplink_layout: options.Layout = None,
    uplink_snr_db: Annotated[
        float | None, Option(help="The SNR of the uplink that pilots are formed from. Default: 20.")
    ] = None,
    baseline: Annotated[
        str | None,
        Option(help="What leads are measured from. Default: NR's best row of no more bits."),
    ] = None,
    keep: Annotated[
        Path | None,
        Option(
            envvar="GMMFB_KEEP",
            help="Keep fits, generated cells and built-in results in this folder.",
        ),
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
    plugin: Plugin = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Which methods to run, and how."""


def with_flags(*groups: Callable[..., None]) -> Callable[[Any], Any]:
    """Give a command the parameters of `groups` in place of its `**flags`."""

    def extend(command: Any) -> Any:
        parameters = list(inspect.signature(command).parameters.values())[:-1]
        for group in groups:
            parameters += inspect.signature(group).parameters.values()
        parameters = [one.replace(kind=one.KEYWORD_ONLY) for one in parameters]
        command.__signature__ = inspect.Signature(parameters)
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return extend


def sweep_from(flags: dict[str, Any]) -> dict[str, Any]:
    """Turn the flags of `method_flags` into a sweep's keys."""
    plain = (
        "bits",
        "pilots",
        "pilot_set",
        "refine",
        "predict",
        "warm_up",
        "uplink_snr_db",
        "baseline",
    )
    sweep = {key: flags[key] for key in plain}
    sweep["seeds"] = flags["seed"]
    for key in (
        "budget",
        "report_bytes",
        "intervals",
        "combination",
        "max_rank",
        "report_period",
        "report_loss",
    ):
        sweep[key] = options.numbers(f"--{key.replace('_', '-')}", flags[key])
    sweep["parameters"] = dict(map(options.parameter, flags["parameter"] or ()))
    if flags["methods"]:
        sweep["methods"] = [name.strip() for name in flags["methods"].split(",")]
    return sweep
