"""Commands that compare methods."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from gmmfb.commands import options
from gmmfb.commands.channel_flags import FILE_KEYS, UNIT_FLAGS, channel_flags, channels_from
from gmmfb.commands.flag_groups import flag, under, with_flags
from gmmfb.commands.sweep_flags import OUTPUT_FLAGS, Plugin, TableFile, sweep_flags, sweep_from
from gmmfb.config.settings import DEFAULT_ESTIMATOR, settings_of

_CHANNEL_FLAGS = [*channel_flags("train", "eval", "eval_uplink"), *UNIT_FLAGS]
_MEDIAN_SNRS = Annotated[
    str | None, Option(metavar="a,b", help="The median terminal's SNR in dB, in place of --snr-db.")
]
_CELL_FLAGS = [
    *sweep_flags(without=settings_of("network")),
    *under("Channels", [flag("median_snr_db", _MEDIAN_SNRS)]),
]
_URL = Annotated[str | None, Option(help="Run through this base station.")]
_URL_FLAG = under("Running", [flag("url", _URL)])
_CALIBRATED_SITES = 19
_QUICK = {"train_samples": 4000, "eval_samples": 2000}  # A fifth of the paper's.
_DEMO_REPORTS = 4000  # Each is an HTTP request, so the demo scores fewer channels than `compare`.


@with_flags(channel_flags("train", "eval"))
def demo(
    context: Context,
    scheme: options.Scheme = "gmm",
    bits: options.Bits = 6,
    pilots: options.Pilots = None,
    snr_db: options.Snr = None,
    median_snr_db: options.MedianSnr = None,
    link: options.Link = "shannon",
    refine: options.Refine = None,
    layers: options.Layers = None,
    report_bytes: options.ReportBytes = None,
    plot: Annotated[Path, Option(help="Where to save the cCDF plot.")] = Path("demo-ccdf.png"),
    **flags: Any,
) -> None:
    """Run the whole story through a real server, on generated channels or your own."""
    from bs_server.design.settings import FitOptions
    from gmmfb.demo import run_demo

    if flags["train_file"] is None and flags["scenario"] != "nr":
        flags["eval_samples"] = flags["eval_samples"] or _DEMO_REPORTS
    unchecked: dict[str, Any] = {"scheme": scheme, "link": link, "refine": refine}
    fit_options = FitOptions(
        bits=bits,
        pilots=pilots,
        snr_db=snr_db,
        median_snr_db=median_snr_db,
        seed=flags["seed"],
        layers=layers,
        **unchecked,
    )
    run_demo(channels_from(context, flags), fit_options, report_bytes, plot)


def _hand_over(data: Any, channels: Any, results: Any, flags: dict[str, Any]) -> None:
    """Save the models if that was asked for, and say how to run a budget's choices live."""
    from gmmfb.console import note
    from gmmfb.recipes import commands_for, is_live, save_models

    points = {name: point for name, point in results.points().items() if is_live(point.method)}
    saved = save_models(data, points, flags["out"]) if flags["out"] else {}
    for path in dict.fromkeys(saved.values()):
        note(f"The model is in {path}")
    has_budget = flags["budget"] or flags["pilot_budget"]
    say: Callable[[str], None] = note if flags["as_json"] else print
    for name, point in points.items() if has_budget and not data.network else ():
        if point.estimator not in (None, DEFAULT_ESTIMATOR):  # A `Terminal` has only ours.
            continue
        say(f"\nTo run {name} against `gmmfb serve`:")
        for command in commands_for(data, channels, point, results[name], saved.get(name)):
            say(f"  {command}")


def _check_outputs(flags: dict[str, Any]) -> None:
    """Refuse a file that could not be saved, before the work that it holds."""
    from common.errors import InvalidInputError
    from gmmfb.reporting.markup import check_table_path

    if flags["csv"] and not flags["csv"].parent.is_dir():
        raise InvalidInputError(
            f"there is no folder {flags['csv'].parent}; create it, or change --csv"
        )
    if flags["table"]:
        check_table_path(flags["table"])
    if flags["plot_lead"]:
        from gmmfb.reporting.figures import check_plot_path

        check_plot_path(flags["plot_lead"])


def _save_outputs(results: Any, flags: dict[str, Any]) -> None:
    from common.atomic import atomic_write
    from gmmfb.reporting.csv_rows import as_csv

    if flags["csv"]:
        # A parameter that is named like a part of the origin keeps its column.
        rows = [row | results.origin | row for row in results.records()]
        with atomic_write(flags["csv"]) as file:
            file.write(as_csv(rows))
    if flags["table"]:
        results.save_table(flags["table"])
    if flags["plot_lead"]:
        results.figure(lead=True).savefig(flags["plot_lead"])


def _is_first_look(flags: dict[str, Any], settings: dict[str, Any]) -> bool:
    """Tell whether a person compares with NR on a file. Programs get the paper's methods too."""
    is_for_program = flags["as_json"] or flags["csv"]
    has_choice = {"methods", "budget", "pilot_budget", "baseline"} & settings.keys()
    is_against_nr = settings["kind"] == "compare" and settings.get("link") == ["nr"]
    return bool(flags["train_file"]) and is_against_nr and not (is_for_program or has_choice)


def _tabulate(context: Context, flags: dict[str, Any], kind: str, stated: dict[str, Any]) -> None:
    """Run `compare`, `simulate` or `network`."""
    from gmmfb.api import Workplace, tabulate
    from gmmfb.channels.networks import load_channels
    from gmmfb.commands.plugins import load_plugins
    from gmmfb.config.settings import Point
    from gmmfb.config.study_file import parse_study
    from gmmfb.console import note, print_comparison, print_json, watched
    from gmmfb.experiments.kinds import needs_of
    from gmmfb.experiments.rows import Request
    from gmmfb.fitting.disk_cache import keep_folder
    from gmmfb.recipes import check_out
    from gmmfb.schemes.catalogue import few_methods

    channels = channels_from(context, flags)
    _check_outputs(flags)
    load_plugins(flags["plugin"])
    stated |= sweep_from(flags) | {"kind": kind}
    settings: dict[str, Any] = {key: one for key, one in stated.items() if one is not None}
    if flags["out"]:
        check_out(flags["out"], settings.get("methods"))
    # The usual methods depend on the array, so any one stands in for them until that is known.
    [sweep] = parse_study({"methods": "tuned"} | settings).sweeps
    needs = needs_of(sweep)
    pairs = itertools.product(sweep.methods, sweep.estimator)
    if all(Request.of(Point(name, estimator=one)).is_portable for name, one in pairs):
        options.warn_if_given(
            context, ["plugin"], "unless --methods or --estimator names its class"
        )
    url = flags.get("url")
    place = Workplace(flags["plot"], flags["scheduler"], url, keep_folder(flags["keep"]))

    with watched("Comparing") as watch:
        data = load_channels(channels, Path(), needs, place.keep, watch.announce)
        for line in data.notes:
            note(line)
        if _is_first_look(flags, settings) and not data.eigenvectors:
            has_slots = data.source().slots != 1
            settings["methods"] = few_methods(data.panel, data.can_refine, has_slots)
        results = tabulate(data, settings, place, watch, channels)
    _save_outputs(results, flags)
    if flags["as_json"]:
        print_json(results)
        note(results.legend())
    else:
        print_comparison(results, flags["costs"])
    _hand_over(data.keeping_fits_in(place.keep), channels, results, flags)


def _median_snrs(flags: dict[str, Any]) -> dict[str, Any]:
    """Take the flag out for the sweep. Only in a network is it one of the channels."""
    return {"median_snr_db": options.numbers("--median-snr-db", flags.pop("median_snr_db"))}


@with_flags(_CELL_FLAGS, _CHANNEL_FLAGS, OUTPUT_FLAGS)
def compare(context: Context, **flags: Any) -> None:
    """Compare methods, with each terminal served alone."""
    _tabulate(context, flags, "compare", _median_snrs(flags))


@with_flags(_CELL_FLAGS, _CHANNEL_FLAGS, OUTPUT_FLAGS, _URL_FLAG)
def simulate(context: Context, **flags: Any) -> None:
    """Simulate a scheduled cell over time: its rate and edge rate in bit/s/Hz, and the bits."""
    _tabulate(context, flags, "simulate", _median_snrs(flags))


def _print_calibration(sites: int, flags: dict[str, Any]) -> None:
    import numpy as np

    from common.channels.calibration import COMPANY_MEANS, calibrate
    from gmmfb.console import note, print_json, print_table

    figures = calibrate(sites, np.random.default_rng(flags["seed"]), flags["tr38901"] or "16.1")
    if flags["as_json"]:
        print_json(figures)
        return
    rows = [
        [name, *(f"{ours:.3g} ({theirs:g})" for ours, theirs in zip(*pair, strict=True))]
        for name in figures
        for pair in [(figures[name], COMPANY_MEANS[name])]
    ]
    print_table(["Figure", "5%", "50%", "95%"], rows)
    note("In brackets: 3GPP's companies, with 19 sites and v16.1's spreads. Angles are in degrees.")


def _network_flags(
    sites: Annotated[
        int | None, Option(help="1, 7 or 19, of three cells each. Default: 7.")
    ] = None,
    neighbours: Annotated[
        int | None, Option(help="Cells that interfere through their own channels. Default: 4.")
    ] = None,
    median_snr_db: Annotated[
        float | None, Option(help="For a file: the median SNR without interference. Default: 30.")
    ] = None,
    tx_power_dbm: Annotated[
        float | None, Option(help="For a file of path gains: a cell's power over the whole band.")
    ] = None,
    noise_dbm: Annotated[float | None, Option(help="With that: the noise over the band.")] = None,
    calibrate: Annotated[
        bool, Option("--calibrate", help="Compare the generated network with 3GPP's calibration.")
    ] = False,
) -> None:
    """Declare a network's flags that are no settings of a sweep."""


@with_flags(
    sweep_flags(without=("snr_db", "speed", "scheme")),
    under("The network", _network_flags),
    _CHANNEL_FLAGS,
    OUTPUT_FLAGS,
    _URL_FLAG,
)
def network(context: Context, **flags: Any) -> None:
    """Simulate a network with file traffic: the throughput that users see, in Mbit/s."""
    if flags["calibrate"]:
        others = context.params.keys() - {"calibrate", "sites", "seed", "tr38901", "as_json"}
        options.warn_if_given(context, others, "with --calibrate")
        _print_calibration(flags["sites"] or _CALIBRATED_SITES, flags)
        return
    if flags["eval_file"] and not flags["train_file"]:  # A lone file is split.
        options.warn_if_given(
            context, [f"train_{key}" for key in FILE_KEYS], "without --train FILE"
        )
        for key in ("file", *FILE_KEYS):
            flags[f"train_{key}"], flags[f"eval_{key}"] = flags[f"eval_{key}"], None
    _tabulate(context, flags, "network", {})


def _run(
    study: Path | dict[str, Any], out: Path, scheduler: str | None, table: Path | None = None
) -> None:
    from gmmfb.console import note, watched
    from gmmfb.study.run import run_study

    with watched("Points") as watch:
        rows = run_study(
            study,
            out,
            table=table,
            scheduler=scheduler,
            progress=watch.progress,
            notify=note,
            announce=watch.announce,
        )
    print(f"{out / 'results.csv'} has {len(rows)} rows; the plots and settings.json are beside it")


def study(
    file: Annotated[Path, Argument(help="The study's TOML file.")],
    out: Annotated[
        Path | None, Option(help="The folder for the results; default: results/<the file's name>.")
    ] = None,
    table: TableFile = None,
    plugin: Plugin = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run the sweeps of a TOML file, or resume them."""
    from gmmfb.config.study_file import parse_study, read_study

    parse_study(read_study(file))  # Refuse a faulty file before the numerics load.
    from gmmfb.commands.plugins import load_plugins

    load_plugins(plugin)
    _run(file, out or Path("results") / file.stem, scheduler, table)


@with_flags(channel_flags("train", "eval", "train_downlink"))
def reproduce(
    context: Context,
    quick: Annotated[bool, Option("--quick", help="Use a fifth of the channels.")] = False,
    out: Annotated[
        Path | None, Option(help="The folder for the results; default: results/paper.")
    ] = None,
    scheduler: options.Scheduler = None,
    **flags: Any,
) -> None:
    """Reproduce the paper's three figures, on generated channels or your own."""
    from gmmfb.config.study_file import PAPER_STUDY, read_study

    document = read_study(PAPER_STUDY)
    given = channels_from(context, flags).model_dump(exclude_defaults=True)
    document["channels"] = ({} if flags["train_file"] else document["channels"]) | given
    if quick:
        document["channels"] = document["channels"] | _QUICK | given
    if flags["train_file"] and not flags["train_downlink_file"]:
        for sweep in document["sweep"]:
            sweep["methods"] = [name for name in sweep["methods"] if not name.endswith("-dl")]
    _run(document, out or Path("results") / ("paper-quick" if quick else "paper"), scheduler)
