"""Commands that compare methods."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gmmfb.commands import options
from gmmfb.study.names import METHOD_NAMES

Plugin = Annotated[list[Path] | None, Option(help="A Python file that registers methods.")]
_METHODS_HELP = (
    f"Names, with commas between them: {', '.join(METHOD_NAMES)}, or a plug-in's. Those ending in "
    "-h are given the true channel, and those in -y noisy pilots. In `simulate`, add -turns for "
    "terminals that take turns."
)
_QUICK = {"train_samples": 4000, "eval_samples": 2000}  # A fifth of the paper's.
_DEMO_REPORTS = 4000  # Each is an HTTP request, so the demo scores fewer channels than `compare`.


def _load_plugins(paths: list[Path] | None) -> None:
    import runpy

    for path in paths or ():
        runpy.run_path(str(path))


def _channel_flags(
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
) -> None:
    """Which channels to use."""


def _method_flags(
    methods: Annotated[str | None, Option(help=_METHODS_HELP)] = None,
    bits: options.Bits = 6,
    pilots: options.Pilots = None,
    pilot_set: Annotated[
        str,
        Option(
            help="Which DFT columns are the pilots: even, first, or with a split such as even:4x2. "
            "Or learned, for those of `tuned`."
        ),
    ] = "even",
    report_bytes: Annotated[
        str | None, Option(help="The size of refined reports, or several: 8,14,26. Default: 14.")
    ] = None,
    combination: Annotated[
        str | None,
        Option(help="eType II's parameter combination, 1 to 8, or several: 1,3,6. Default: 1."),
    ] = None,
    max_rank: Annotated[
        int | None, Option(min=1, help="The most layers in NR's and in refined reports.")
    ] = None,
    refine: options.Refine = None,
    plot: Annotated[Path | None, Option(help="Save a plot against bits here.")] = None,
    plugin: Plugin = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Which methods to run, and how."""


def _with_flags(*groups: Callable[..., None]) -> Callable[[Any], Any]:
    """Give a command the parameters of `groups` in place of its `**flags`."""

    def extend(command: Any) -> Any:
        parameters = list(inspect.signature(command).parameters.values())[:-1]
        for group in groups:
            parameters += inspect.signature(group).parameters.values()
        command.__signature__ = inspect.Signature(parameters)
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return extend


@_with_flags(_channel_flags)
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

    if flags["eval_file"] is None and flags["scenario"] != "nr":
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


def _sweep_from(flags: dict[str, Any]) -> dict[str, Any]:
    """Turn the flags of `_method_flags` into a sweep's keys."""
    sweep = {key: flags[key] for key in ("bits", "pilots", "pilot_set", "max_rank", "refine")}
    sweep["seeds"] = flags["seed"]
    sweep["report_bytes"] = options.numbers("--report-bytes", flags["report_bytes"])
    sweep["combination"] = options.numbers("--combination", flags["combination"])
    if flags["methods"]:
        sweep["methods"] = [name.strip() for name in flags["methods"].split(",")]
    return sweep


def _print_results(results: dict[str, dict[str, Any]]) -> None:
    from gmmfb.console import note, print_table
    from gmmfb.study.metrics import LOOP, METRICS
    from gmmfb.study.spec import DEFAULT_THRESHOLD

    titles = {name: metric.title(DEFAULT_THRESHOLD) for name, metric in METRICS.items()}
    if any("cell_throughput" in figures for figures in results.values()):
        # Shannon's rates would only crowd the table. The JSON has them.
        titles = {name: titles[name] for name in LOOP.usual_for_nr}
    titles |= {"mean_bits": "Bits", "pilots": "Pilots"}
    columns = [name for name in titles if any(name in figures for figures in results.values())]

    def as_text(column: str, value: float | None) -> str:
        if value is None:
            return "-"
        return f"{value:.3f}" if column in METRICS else f"{value:.4g}"

    rows = [
        (method, *(as_text(column, figures.get(column)) for column in columns))
        for method, figures in results.items()
    ]
    print_table(("Method", *(titles[column] for column in columns)), rows)
    pilot_counts = {figures["pilots"] for figures in results.values()} - {0, None}
    if len(pilot_counts) > 1:
        note("Every pilot has the same power, so a method with more pilots gets more pilot energy.")


def _tabulate(flags: dict[str, Any], settings: dict[str, Any], url: str | None = None) -> None:
    """Run `compare` or `simulate`, whose own flags are the sweep's keys in `settings`."""
    from gmmfb.console import note, print_json, progress_bar
    from gmmfb.study.run import data_for
    from gmmfb.study.spec import Study, parse_study
    from gmmfb.study.tables import tabulate

    channels = options.channels_from(flags)
    _load_plugins(flags["plugin"])
    settings = {
        key: value for key, value in (settings | _sweep_from(flags)).items() if value is not None
    }
    # The usual methods depend on the array, so any one stands in for them until that is known.
    sweeps = parse_study({"methods": "tuned"} | settings).sweeps
    data = data_for(Study(channels, sweeps), Path())
    for line in data.notes:
        note(line)
    with progress_bar("Comparing") as progress:
        results = tabulate(data, settings, flags["plot"], flags["scheduler"], progress, url)
    if flags["as_json"]:
        print_json(results)
    else:
        _print_results(results)


@_with_flags(_method_flags, _channel_flags)
def compare(
    snr_db: options.Snr = None,
    median_snr_db: options.MedianSnr = None,
    link: options.Link = "shannon",
    metric: Annotated[
        str | None, Option(help="What --plot draws: mean_nse, p_above, throughput, sgcs or nmse.")
    ] = None,
    **flags: Any,
) -> None:
    """Compare methods at one operating point."""
    settings = {
        "snr_db": snr_db,
        "median_snr_db": median_snr_db,
        "link": link,
        "metric": metric.split(",") if metric else None,
    }
    _tabulate(flags, settings)


@_with_flags(_method_flags, _channel_flags)
def simulate(
    snr_db: options.Snr = None,
    median_snr_db: options.MedianSnr = None,
    link: options.Link = "shannon",
    terminals: Annotated[int, Option(min=1, help="Terminals in each cell.")] = 10,
    delay: Annotated[int, Option(min=0, help="Slots from a report to its use.")] = 0,
    url: Annotated[str | None, Option(help="Run through this base station.")] = None,
    **flags: Any,
) -> None:
    """Simulate a scheduled cell over time: its rate and edge rate in bit/s/Hz, and the bits."""
    from gmmfb.study.tables import loop_metrics

    settings = {
        "snr_db": snr_db,
        "median_snr_db": median_snr_db,
        "link": link,
        "terminals": terminals,
        "delay": delay,
        "metric": loop_metrics(link),
    }
    _tabulate(flags, settings, url)


def _run(study: Path | dict[str, Any], out: Path, scheduler: str | None) -> None:
    from gmmfb.console import note, progress_bar
    from gmmfb.study.run import run_study

    with progress_bar("Points") as progress:
        rows = run_study(study, out, scheduler=scheduler, progress=progress, notify=note)
    print(f"{out / 'results.csv'} has {len(rows)} rows; the plots and settings.json are beside it")


def study(
    file: Annotated[Path, Argument(help="The study's TOML file.")],
    out: Annotated[
        Path | None, Option(help="The folder for the results; default: results/<the file's name>.")
    ] = None,
    plugin: Plugin = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run the sweeps of a TOML file, or resume them."""
    from gmmfb.study.spec import parse_study, read_study

    parse_study(read_study(file))  # Refuse a faulty file before the numerics load.
    _load_plugins(plugin)
    _run(file, out or Path("results") / file.stem, scheduler)


def reproduce(
    quick: Annotated[bool, Option("--quick", help="Use a fifth of the channels.")] = False,
    out: Annotated[
        Path | None, Option(help="The folder for the results; default: results/paper.")
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Reproduce the paper's three figures."""
    from gmmfb.study import spec

    document = spec.read_study(Path(spec.__file__).with_name("paper.toml"))
    if quick:
        document["channels"] |= _QUICK
    _run(document, out or Path("results") / ("paper-quick" if quick else "paper"), scheduler)
