"""Commands that compare methods."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gmmfb.commands import options

Plugin = Annotated[list[Path] | None, Option(help="A Python file that registers methods.")]
_QUICK = {"train_samples": 4000, "eval_samples": 2000}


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
    methods: Annotated[str | None, Option(help="Names, with commas between them.")] = None,
    bits: options.Bits = 6,
    pilots: options.Pilots = None,
    pilot_set: Annotated[str, Option(help="even, first, even:4x2 and so on, or learned.")] = "even",
    report_bytes: Annotated[str | None, Option(help="Of refined reports: 14, or 8,14,26.")] = None,
    combination: Annotated[str | None, Option(help="Of eType II, 1 to 8: 1, or 1,3,6.")] = None,
    max_rank: Annotated[int | None, Option(min=1, help="Of NR's and of refined reports.")] = None,
    refine: options.Refine = None,
    plot: Annotated[Path | None, Option(help="Save a plot against bits here.")] = None,
    plugin: Plugin = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Which methods to run, and how."""


def _with_flags(*groups: Callable[..., None]) -> Callable[[Any], Any]:
    """Give a command the parameters of `groups` in place of its `**given`."""

    def extend(command: Any) -> Any:
        own = [*inspect.signature(command).parameters.values()][:-1]
        shared = [one for group in groups for one in inspect.signature(group).parameters.values()]
        command.__signature__ = inspect.Signature(own + shared)
        command.__annotations__ = {one.name: one.annotation for one in own + shared}
        return command

    return extend


@_with_flags(_channel_flags)
def demo(
    scheme: options.Scheme = "gmm",
    bits: options.Bits = 6,
    pilots: options.Pilots = None,
    snr_db: float = 0.0,
    refine: options.Refine = None,
    layers: options.Layers = None,
    report_bytes: options.ReportBytes = None,
    plot: Annotated[Path, Option(help="Where to save the cCDF plot.")] = Path("demo-ccdf.png"),
    **given: Any,
) -> None:
    """The whole story through a real server, on generated channels or your own."""
    from gmmfb.demo import run_demo

    if given["eval_file"] is None and given["scenario"] != "nr":
        given["eval_samples"] = given["eval_samples"] or 4000
    settings = {"scheme": scheme, "bits": bits, "pilots": pilots, "snr_db": snr_db}
    settings |= {"seed": given["seed"], "refine": refine, "layers": layers}
    run_demo(options.channels_from(given), settings, report_bytes, plot)


def _tabulate(given: dict[str, Any], settings: dict[str, Any], url: str | None = None) -> None:
    from gmmfb.console import note, print_json, print_table, progress_bar
    from gmmfb.study.metrics import METRICS
    from gmmfb.study.run import data_for
    from gmmfb.study.spec import Study, parse_study
    from gmmfb.study.tables import tabulate

    channels = options.channels_from(given)
    _load_plugins(given["plugin"])
    settings |= {key: given[key] for key in ("bits", "pilots", "pilot_set", "max_rank", "refine")}
    settings["seeds"] = given["seed"]
    settings["methods"] = given["methods"] and [
        name.strip() for name in given["methods"].split(",")
    ]
    for key in ("report_bytes", "combination"):
        settings[key] = options.numbers(f"--{key.replace('_', '-')}", given[key])
    stated = {key: value for key, value in settings.items() if value is not None}
    data = data_for(Study(channels, parse_study({"methods": "tuned"} | stated).sweeps), Path())
    for line in data.notes:
        note(line)
    with progress_bar("Comparing") as progress:
        results = tabulate(data, settings, given["plot"], given["scheduler"], progress, url)
    if given["as_json"]:
        return print_json(results)
    titles = {
        name: metric.label.format(threshold=0.8).split(" (bit")[0]
        for name, metric in METRICS.items()
    }
    titles |= {"mean_bits": "Bits", "pilots": "Pilots"}
    columns = [name for name in titles if any(name in figures for figures in results.values())]

    def shown(name: str, value: float | None) -> str:
        return "-" if value is None else f"{value:.3f}" if name in METRICS else f"{value:.4g}"

    rows = [(name, *(shown(key, own.get(key)) for key in columns)) for name, own in results.items()]
    print_table(("Method", *map(titles.__getitem__, columns)), rows)
    if len({own["pilots"] for own in results.values()} - {0, None}) > 1:
        note("Every pilot has the same power, so a method with more pilots gets more pilot energy.")
    return None


@_with_flags(_method_flags, _channel_flags)
def compare(
    snr_db: float = 0.0,
    metric: Annotated[str | None, Option(help="To plot: mean_nse, p_above, sgcs or nmse.")] = None,
    **given: Any,
) -> None:
    """Every method at one operating point."""
    _tabulate(given, {"snr_db": snr_db, "metric": metric and metric.split(",")})


@_with_flags(_method_flags, _channel_flags)
def simulate(
    snr_db: float = 0.0,
    terminals: Annotated[int, Option(min=1, help="In each cell.")] = 10,
    delay: Annotated[int, Option(min=0, help="Slots from a report to its use.")] = 0,
    url: Annotated[str | None, Option(help="Run through this base station.")] = None,
    **given: Any,
) -> None:
    """A scheduled cell over time: its rate and edge rate in bit/s/Hz, and the overhead."""
    loop = {"terminals": terminals, "delay": delay, "metric": ["cell_rate", "edge_rate"]}
    _tabulate(given, loop | {"snr_db": snr_db}, url)


def _run(study: Path | dict[str, Any], out: Path, scheduler: str | None) -> None:
    from gmmfb.console import note, progress_bar
    from gmmfb.study.run import run_study

    with progress_bar("Points") as progress:
        rows = run_study(study, out, scheduler=scheduler, progress=progress, notify=note)
    print(f"{out / 'results.csv'} has {len(rows)} rows; the plots and settings.json are beside it")


def study(
    file: Path,
    out: Annotated[Path | None, Option(help="Default: results/<the file's name>.")] = None,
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
    out: Annotated[Path | None, Option(help="Default: results/paper.")] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """The paper's three figures."""
    from gmmfb.study import spec

    document = spec.read_study(Path(spec.__file__).with_name("paper.toml"))
    document["channels"] |= _QUICK if quick else {}
    _run(document, out or Path("results") / ("paper-quick" if quick else "paper"), scheduler)
