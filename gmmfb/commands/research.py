"""Commands that compare methods."""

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


def demo(
    train_file: options.TrainFile = None,
    eval_file: options.EvalFile = None,
    array: options.Array = None,
    scheme: options.Scheme = "gmm",
    bits: options.Bits = 6,
    pilots: options.Pilots = None,
    snr_db: float = 0.0,
    seed: options.Seed = 0,
    plot: Annotated[Path, Option(help="Where to save the cCDF plot.")] = Path("demo-ccdf.png"),
    rx: options.Rx = None,
    train_samples: options.Samples = None,
    eval_samples: options.Samples = None,
    train_variable: options.Variable = None,
    train_axes: options.Axes = None,
    eval_variable: options.Variable = None,
    eval_axes: options.Axes = None,
    normalize: options.Normalize = "dataset",
) -> None:
    """The whole story through a real server, on generated channels or your own."""
    given = dict(locals())
    from gmmfb.demo import run_demo

    if eval_file is None:
        given["eval_samples"] = eval_samples or 4000
    settings = {key: given[key] for key in ("scheme", "bits", "pilots", "snr_db", "seed")}
    run_demo(options.channels_from(given), settings, plot)


def compare(
    train_file: options.TrainFile = None,
    eval_file: options.EvalFile = None,
    array: options.Array = None,
    bits: options.Bits = 6,
    snr_db: float = 0.0,
    pilots: options.Pilots = None,
    methods: Annotated[str | None, Option(help="Names, with commas between them.")] = None,
    pilot_set: Annotated[str, Option(help="even, first, even:4x2 and so on, or learned.")] = "even",
    seed: options.Seed = 0,
    plugin: Plugin = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
    rx: options.Rx = None,
    train_samples: options.Samples = None,
    eval_samples: options.Samples = None,
    train_variable: options.Variable = None,
    eval_variable: options.Variable = None,
    train_axes: options.Axes = None,
    eval_axes: options.Axes = None,
    normalize: options.Normalize = "dataset",
) -> None:
    """Every method at one operating point."""
    channels = options.channels_from(dict(locals()))
    from gmmfb.console import note, print_json, print_table, progress_bar
    from gmmfb.study import run
    from gmmfb.study.data import load_data
    from gmmfb.study.spec import parse_study

    _load_plugins(plugin)
    names = [name.strip() for name in methods.split(",")] if methods else list(run.COMPARED)
    data = load_data(channels, Path(), run.check_methods(parse_study({"methods": names})))
    for line in data.notes:
        note(line)
    point: dict[str, Any] = {"bits": bits, "snr_db": snr_db, "pilots": pilots, "seed": seed}
    point |= {"array": data.array, "pilot_set": pilot_set, "train_downlink": data.train_downlink}
    with progress_bar("Comparing") as progress:
        results = run.compare(
            data.train, data.eval, methods=names, scheduler=scheduler, progress=progress, **point
        )
    if as_json:
        return print_json(results)
    titles = {"mean_nse": "mean nSE", "p_above": "P(nSE > 0.8)", "sum_rate": "sum rate"}
    rows = [(name, *(f"{x:.3f}" for x in figures.values())) for name, figures in results.items()]
    return print_table(("method", *(titles[metric] for metric in results[names[0]])), rows)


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
