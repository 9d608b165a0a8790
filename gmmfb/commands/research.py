"""Commands that compare methods."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gmmfb.commands import options
from gmmfb.commands.shared_flags import (
    Plugin,
    TableFile,
    channel_flags,
    method_flags,
    sweep_from,
    with_flags,
)

_DELAY_HELP = "Slots from a report to its use."
_CALIBRATED_SITES = 19
_QUICK = {"train_samples": 4000, "eval_samples": 2000}  # A fifth of the paper's.
_DEMO_REPORTS = 4000  # Each is an HTTP request, so the demo scores fewer channels than `compare`.


def _load_plugins(paths: list[Path] | None) -> None:
    import runpy

    from gmmfb.schemes.catalogue import register_schemes

    for path in paths or ():
        register_schemes(runpy.run_path(str(path)).values())


@with_flags(channel_flags)
def demo(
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
    run_demo(options.channels_from(flags), fit_options, report_bytes, plot)


def _hand_over(data: Any, channels: Any, results: Any, flags: dict[str, Any]) -> None:
    """Save the models if that was asked for, and say how to run a budget's choices live."""
    from gmmfb.console import note
    from gmmfb.recipes import commands_for, is_live, save_models

    points = {name: point for name, point in results.points().items() if is_live(point.method)}
    saved = save_models(data, points, flags["out"]) if flags["out"] else {}
    for path in dict.fromkeys(saved.values()):
        note(f"The model is in {path}")
    say: Callable[[str], None] = note if flags["as_json"] else print
    for name, point in points.items() if flags["budget"] and not data.network else ():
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
    from gmmfb.reporting.records import as_csv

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
    has_choice = {"methods", "budget", "baseline"} & settings.keys()
    is_against_nr = settings["kind"] == "compare" and settings["link"] == "nr"
    return bool(flags["train_file"]) and is_against_nr and not (is_for_program or has_choice)


def _tabulate(flags: dict[str, Any], settings: dict[str, Any], url: str | None = None) -> None:
    """Run `compare`, `simulate` or `network`, whose own flags are in `settings`."""
    from gmmfb.api import Workplace, tabulate
    from gmmfb.channels.networks import load_channels
    from gmmfb.config.sweep import parse_study
    from gmmfb.console import note, print_comparison, print_json, watched
    from gmmfb.fitting.disk_cache import keep_folder
    from gmmfb.recipes import check_out
    from gmmfb.schemes.catalogue import few_methods, find_method
    from gmmfb.study.checks import needs_of

    channels = options.channels_from(flags)
    _check_outputs(flags)
    _load_plugins(flags["plugin"])
    settings = {
        key: value for key, value in (settings | sweep_from(flags)).items() if value is not None
    }
    if flags["out"]:
        check_out(flags["out"], settings.get("methods"))
    # The usual methods depend on the array, so any one stands in for them until that is known.
    [sweep] = parse_study({"methods": "tuned"} | settings).sweeps
    needs = needs_of(sweep)
    if all(find_method(name).is_built_in for name in sweep.methods):
        options.warn_if_given(flags["context"], ["plugin"], "unless --methods names its scheme")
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
        print_comparison(results)
    _hand_over(data.keeping_fits_in(place.keep), channels, results, flags)


@with_flags(method_flags, channel_flags)
def compare(
    snr_db: options.Snrs = None,
    median_snr_db: options.MedianSnr = None,
    link: options.Link = "shannon",
    metric: Annotated[
        str | None, Option(help="What --plot draws: mean_nse, p_above, throughput, sgcs or nmse.")
    ] = None,
    delay: Annotated[int | None, Option(min=0, help=_DELAY_HELP)] = None,
    **flags: Any,
) -> None:
    """Compare methods at one operating point."""
    settings = {
        "kind": "compare",
        "delay": delay,
        "snr_db": options.numbers("--snr-db", snr_db),
        "median_snr_db": median_snr_db,
        "link": link,
        "metric": metric.split(",") if metric else None,
    }
    _tabulate(flags, settings)


@with_flags(method_flags, channel_flags)
def simulate(
    snr_db: options.Snrs = None,
    median_snr_db: options.MedianSnr = None,
    link: options.Link = "shannon",
    terminals: Annotated[int, Option(min=1, help="Terminals in each cell.")] = 10,
    delay: Annotated[int, Option(min=0, help=_DELAY_HELP)] = 0,
    url: Annotated[str | None, Option(help="Run through this base station.")] = None,
    **flags: Any,
) -> None:
    """Simulate a scheduled cell over time: its rate and edge rate in bit/s/Hz, and the bits."""
    settings = {
        "snr_db": options.numbers("--snr-db", snr_db),
        "median_snr_db": median_snr_db,
        "link": link,
        "kind": "simulate",
        "terminals": terminals,
        "delay": delay,
    }
    _tabulate(flags, settings, url)


def _print_calibration(sites: int, seed: int, as_json: bool) -> None:
    import numpy as np

    from common.channels.calibration import COMPANY_MEANS, calibrate
    from gmmfb.console import note, print_json, print_table

    figures = calibrate(sites, np.random.default_rng(seed))
    if as_json:
        print_json(figures)
        return
    rows = [
        [name, *(f"{ours:.1f} ({theirs:g})" for ours, theirs in zip(*pair, strict=True))]
        for name in figures
        for pair in [(figures[name], COMPANY_MEANS[name])]
    ]
    print_table(["Figure", "5%", "50%", "95%"], rows)
    note("In brackets: the mean of 3GPP's companies, with 19 sites. Angles are in degrees.")


@with_flags(method_flags, channel_flags)
def network(
    sites: Annotated[
        int | None, Option(help="1, 7 or 19, of three cells each. Default: 7.")
    ] = None,
    load: Annotated[
        str | None,
        Option(help="The share of resources that the first method uses, or several. Default: 0.5."),
    ] = None,
    files_per_second: Annotated[
        str | None, Option(help="For each cell, in place of --load, or several: 6,12.")
    ] = None,
    traffic: Annotated[str | None, Option(help="`files`, or `full` for full buffers.")] = None,
    terminals: Annotated[
        int | None, Option(min=1, help="In each cell, under full buffers. Default: 10.")
    ] = None,
    seconds: Annotated[float | None, Option(help="Scored in each drop. Default: 0.75.")] = None,
    drops: Annotated[int | None, Option(help="Independent runs. Default: 4.")] = None,
    pilot_period: Annotated[
        str | None, Option(help="Slots from pilots to pilots, or several. Default: 1.")
    ] = None,
    neighbours: Annotated[
        int | None, Option(help="Cells that interfere through their own channels. Default: 4.")
    ] = None,
    median_snr_db: Annotated[
        float | None, Option(help="For a file: the median SNR without interference. Default: 30.")
    ] = None,
    link: Annotated[str | None, Option(help="`nr`, the default, or `shannon`.")] = None,
    delay: Annotated[int | None, Option(min=0, help=f"{_DELAY_HELP} Default: 1.")] = None,
    url: Annotated[str | None, Option(help="Run through this base station.")] = None,
    calibrate: Annotated[
        bool, Option("--calibrate", help="Compare the generated network with 3GPP's calibration.")
    ] = False,
    **flags: Any,
) -> None:
    """Simulate a network with file traffic: the throughput that users see, in Mbit/s."""
    if calibrate:
        others = flags["context"].params.keys() - {"calibrate", "sites", "seed", "as_json"}
        options.warn_if_given(flags["context"], others, "with --calibrate")
        _print_calibration(sites or _CALIBRATED_SITES, flags["seed"], flags["as_json"])
        return
    if flags["eval_file"] and not flags["train_file"]:  # A lone file is split.
        options.warn_if_given(
            flags["context"], [f"train_{key}" for key in options.FILE_KEYS], "without --train FILE"
        )
        for key in ("file", *options.FILE_KEYS):
            flags[f"train_{key}"], flags[f"eval_{key}"] = flags[f"eval_{key}"], None
    flags["of_network"] = {"sites": sites, "neighbours": neighbours, "median_snr_db": median_snr_db}
    settings = {
        "kind": "network",
        "load": options.numbers("--load", load),
        "files_per_second": options.numbers("--files-per-second", files_per_second),
        "traffic": traffic,
        "terminals": terminals,
        "seconds": seconds,
        "drops": drops,
        "pilot_period": options.numbers("--pilot-period", pilot_period),
        "link": link,
        "delay": delay,
    }
    _tabulate(flags, settings, url)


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
    from gmmfb.config.sweep import parse_study, read_study

    parse_study(read_study(file))  # Refuse a faulty file before the numerics load.
    _load_plugins(plugin)
    _run(file, out or Path("results") / file.stem, scheduler, table)


def reproduce(
    quick: Annotated[bool, Option("--quick", help="Use a fifth of the channels.")] = False,
    out: Annotated[
        Path | None, Option(help="The folder for the results; default: results/paper.")
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Reproduce the paper's three figures."""
    from gmmfb.config import sweep as spec

    document = spec.read_study(Path(spec.__file__).with_name("paper.toml"))
    if quick:
        document["channels"] |= _QUICK
    _run(document, out or Path("results") / ("paper-quick" if quick else "paper"), scheduler)
