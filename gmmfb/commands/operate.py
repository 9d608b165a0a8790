"""The operator's commands, against a base station. `fit` and `export` also take files."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gmmfb.commands import options
from gmmfb.commands.channel_flags import READING_FLAGS, file_from, reading_from
from gmmfb.commands.files import show_reading
from gmmfb.commands.flag_groups import with_flags
from gmmfb.commands.options import LOCAL_URL

Levels = Annotated[
    str | None, Option("--snr-db", help="One SNR in dB or several, such as 0,10,20.")
]
EstimationSnr = Annotated[
    float | None, Option(help="If the channels are noisy estimates: their SNR in dB.")
]
_SETUP_RETRY_SECONDS = 30  # Under Compose, the base station may still be starting.


class Kind(StrEnum):
    """The kinds of record that a base station keeps."""

    datasets = "datasets"
    models = "models"
    cells = "cells"
    terminals = "terminals"


Kinds = Annotated[Kind, Argument(help="The kind of record.")]
_COLUMNS = {
    Kind.datasets: ("id", "name", "samples", "subbands", "n_rx", "n_tx", "axes"),
    Kind.models: ("id", "status", "progress", "scheme", "bits", "pilots", "snr_db", "error"),
    Kind.cells: ("name", "model", "terminals", "reports", "reports_per_second", "drift"),
    Kind.terminals: ("id", "cell", "model", "snr_db", "index", "reports"),
}


@with_flags(READING_FLAGS)
def upload(
    files: options.ChannelFiles,
    subbands: options.Subbands = None,
    element_order: options.ElementOrder = None,
    array: options.Array = None,
    slots: options.Slots = None,
    estimation_snr_db: EstimationSnr = None,
    url: options.Url = LOCAL_URL,
    as_json: options.AsJson = False,
    **flags: Any,
) -> None:
    """Upload uplink channels as a dataset."""
    from gmmfb.console import progress_bar
    from mt_client import Operator

    with Operator(url) as operator, progress_bar("Uploading") as progress:
        dataset = operator.upload(
            files,
            progress=progress,
            subbands=subbands,
            element_order=element_order,
            array=array,
            slots=slots,
            estimation_snr_db=estimation_snr_db,
            **reading_from(flags),
        )
    show_reading(dataset, as_json)


def _read_pilots(path: Path) -> Any:
    import numpy as np

    from common import InvalidInputError

    try:
        matrix = np.load(path, allow_pickle=False)
        return matrix.astype(complex).reshape(len(matrix), -1)
    except (ValueError, EOFError, AttributeError, TypeError) as error:
        raise InvalidInputError(f"{path} is not a matrix; save it with np.save") from error


def _model_rows(model: dict[str, Any]) -> list[tuple[str, Any]]:
    """Lay a model's record out as a table of names and values."""
    description = dict(model["description"] or {})
    points = description.pop("operating_points", [])
    description.pop("warnings", None)
    for name, value in (description.pop("refinement", None) or {}).items():
        description[f"refinement {name}"] = value
    rows = [("id", model["id"]), ("status", model["status"])]
    rows += [(name, value) for name, value in description.items() if value is not None]
    for point in points:
        figures = "{expected_nse:.3f} (no feedback: {no_feedback_nse:.3f})".format(**point)
        rows.append((f"expected nSE at {point['snr_db']:g} dB", figures))
        if (throughput := point.get("expected_throughput")) is not None:
            rows.append(("  and throughput", f"{throughput:.2f} bit/s/Hz"))
    return rows


@with_flags(READING_FLAGS)
def fit(
    dataset: Annotated[
        str, Argument(help="The dataset's id, from `upload`; or with --out, a channel file.")
    ],
    out: Annotated[
        Path | None,
        Option(help="Fit here, without a base station, and save the model as this .npz."),
    ] = None,
    scheme: options.Scheme = "gmm",
    bits: options.Bits = 6,
    pilots: options.Pilots = None,
    snr_db: Levels = None,
    median_snr_db: options.MedianSnr = None,
    link: options.Link = "shannon",
    array: options.Array = None,
    element_order: options.ElementOrder = None,
    refine: options.Refine = None,
    layers: options.Layers = None,
    seed: options.Seed = 0,
    fixed_pilots: Annotated[
        bool, Option("--fixed-pilots", help="Keep DFT pilots under `tuned` too.")
    ] = False,
    pilot_set: Annotated[
        str | None, Option(help="`cell` for the cell's strongest beams, in place of DFT pilots.")
    ] = None,
    pilot_split: Annotated[str | None, Option(help="DFT columns per axis, such as 4x2.")] = None,
    pilot_file: Annotated[Path | None, Option(help="Your own pilots: .npy, (n_tx, n_p).")] = None,
    subbands: options.Subbands = None,
    estimation_snr_db: EstimationSnr = None,
    wait: Annotated[bool, Option(help="Wait for the fit to end.")] = True,
    url: options.Url = LOCAL_URL,
    as_json: options.AsJson = False,
    **flags: Any,
) -> None:
    """Fit a model to a dataset or a file, by default for 0 dB."""
    from common.errors import InvalidInputError
    from common.mimo.antennas import parse_array
    from gmmfb.console import print_json, print_table, progress_bar
    from mt_client import Operator

    settings: dict[str, Any] = {
        "scheme": scheme,
        "bits": bits,
        "pilots": _read_pilots(pilot_file) if pilot_file else pilots,
        "snr_db": options.numbers("--snr-db", snr_db),
        "median_snr_db": median_snr_db,
        "link": link,
        "array": parse_array(array) if array else None,
        "element_order": element_order,
        "refine": refine,
        "layers": layers,
        "seed": seed,
        "fixed_pilots": fixed_pilots,
        "pilot_set": pilot_set,
        "pilot_split": parse_array(pilot_split) if pilot_split else None,
    }
    model: dict[str, Any]
    if out:
        from gmmfb.offline import fit_file

        source = file_from(Path(dataset), flags)
        fitted = fit_file(
            source, subbands, out, settings | {"estimation_snr_db": estimation_snr_db}
        )
        description = fitted.description.model_dump(mode="json")
        model = {"id": str(out), "status": "ready", "description": description}
    elif Path(dataset).exists() or reading_from(flags) or subbands or estimation_snr_db is not None:
        raise InvalidInputError(
            "a base station fits datasets, not files; add --out MODEL.npz to fit a file here, or "
            "give the file and its options to `gmmfb upload`"
        )
    else:
        with Operator(url) as operator:
            model = operator.fit(dataset, wait=False, **settings)
            if wait:
                with progress_bar(f"Fitting {model['id']}") as progress:
                    model = operator.wait(model["id"], progress=progress)
    if as_json:
        print_json(model)
    else:
        print_table(None, _model_rows(model))


def activate(
    cell: Annotated[str, Argument(help="The cell's name.")],
    model: options.ModelId,
    rotate_key: Annotated[bool, Option("--rotate-key", help="Make a new attach key.")] = False,
    url: options.Url = LOCAL_URL,
    as_json: options.AsJson = False,
) -> None:
    """Create a cell, or move it to another model."""
    from gmmfb.console import print_json, print_table
    from mt_client import Operator

    with Operator(url) as operator:
        answer = operator.activate(cell, model, rotate_key=rotate_key)
    if as_json:
        print_json(answer)
    else:
        print_table(None, [(key, answer[key]) for key in ("name", "model", "attach_key")])


def list_(kind: Kinds, url: options.Url = LOCAL_URL, as_json: options.AsJson = False) -> None:
    """List datasets, models, cells or terminals."""
    from gmmfb.console import print_json, print_table
    from mt_client import Operator

    with Operator(url) as operator:
        records = operator.list(kind.value)
    if as_json:
        print_json(records)
        return
    rows = []
    for record in records:
        # A model's columns come from its request, or from its description once it has one.
        fields = record | record.get("request", {}) | (record.get("description") or {})
        fields["drift"] = record.get("drift", {}).get("state")
        rows.append(["" if fields[key] is None else fields[key] for key in _COLUMNS[kind]])
    print_table(_COLUMNS[kind], rows)


def export(
    model: Annotated[str, Argument(help="The model's id, or a saved model's .npz file.")],
    out: Annotated[Path, Argument(help="The .npz or .mat file to write.")],
    whole: Annotated[bool, Option("--whole", help="Save the model itself, for `import`.")] = False,
    url: options.Url = LOCAL_URL,
) -> None:
    """Save a model's codebooks, pilots and GMM, ready to use in MATLAB or NumPy."""
    from mt_client import Operator

    if model.lower().endswith(".npz") or Path(model).is_file():
        from gmmfb.offline import export_file

        export_file(Path(model), out, whole)
    else:
        with Operator(url) as operator:
            save = operator.export_model if whole else operator.export_codebook
            save(model, out)
    print(out)


def import_(
    file: Annotated[Path, Argument(help="A saved model, as from `export --whole`.")],
    cell: Annotated[str | None, Option(help="Also serve it in this cell.")] = None,
    url: options.Url = LOCAL_URL,
    as_json: options.AsJson = False,
) -> None:
    """Upload a model that the library or another base station saved, and print its new id."""
    from common.errors import GmmFeedbackError
    from gmmfb.console import print_json
    from mt_client import Operator

    with Operator(url) as operator:
        model = operator.import_model(file)
        try:
            if cell is not None:
                operator.activate(cell, model["id"])
        except GmmFeedbackError as error:
            raise GmmFeedbackError(f"imported as {model['id']}, but not served: {error}") from error
    if as_json:
        print_json(model)
    else:
        print(model["id"])


def cancel(model: options.ModelId, url: options.Url = LOCAL_URL) -> None:
    """Stop a queued or running fit."""
    from mt_client import Operator

    with Operator(url) as operator:
        print(f"{model}: {operator.cancel(model)['status']}")


def delete(
    kind: Kinds,
    name: Annotated[str, Argument(help="Its id, or a cell's name.")],
    force: Annotated[bool, Option("--force", help="Delete a cell with its terminals.")] = False,
    url: options.Url = LOCAL_URL,
) -> None:
    """Delete a dataset, model, cell or terminal that is not in use."""
    from mt_client import Operator

    with Operator(url) as operator:
        operator.delete(kind.value, name, force=force)
    print(f"{name}: deleted")


def setup(
    cell: options.Cell = "default",
    samples: Annotated[
        int | None,
        Option(min=64, envvar="GMMFB_SETUP_SAMPLES", help="Terminals to generate and fit on."),
    ] = None,
    scheme: Annotated[
        str, Option(envvar="GMMFB_SCHEME", help="`gmm`, the paper's, or `tuned`.")
    ] = "tuned",
    pilots: options.Pilots = 4,
    snr_db: Levels = "0,10",
    link: Annotated[
        str, Option(envvar="GMMFB_LINK", help="What to optimise: `shannon` or `nr`.")
    ] = "shannon",
    scenario: Annotated[
        str | None, Option(envvar="GMMFB_SCENARIO", help="The generated cell: `paper` or `nr`.")
    ] = None,
    tr38901: options.Tr38901 = None,
    array: options.Array = None,
    rx: options.Rx = None,
    subbands: options.Subbands = None,
    slots: options.Slots = None,
    speeds: options.Speeds = None,
    refine: options.Refine = None,
    layers: options.Layers = None,
    url: options.Url = LOCAL_URL,
) -> None:
    """Set up a cell on generated channels, unless it exists."""
    import tempfile

    from common.channels.generator import find_scenario
    from gmmfb.console import progress_bar
    from gmmfb.generated import layout_for, save_generated
    from mt_client import Operator

    sizes = {"array": array, "rx": rx, "subbands": subbands, "slots": slots}
    moving = options.numbers("--speeds", speeds)
    layout = layout_for(scenario=scenario, tr38901=tr38901, speeds=moving, **sizes)
    samples = samples or find_scenario(scenario).train_samples
    settings: dict[str, Any] = {
        "scheme": scheme,
        "pilots": pilots,
        "array": layout["array"],
        "snr_db": options.numbers("--snr-db", snr_db),
        "link": link,
        "refine": refine,
        "layers": layers,
    }
    with Operator(url, retry_seconds=_SETUP_RETRY_SECONDS) as operator:
        if any(record["name"] == cell for record in operator.list("cells")):
            print(f"cell {cell} exists")
            return
        with tempfile.TemporaryDirectory() as folder, progress_bar("Generating, uploading"):
            path = Path(folder) / "generated-uma.npz"
            save_generated(path, samples, seed=0, layout=layout, only="H_ul")
            dataset = operator.upload(path)
        with progress_bar("Fitting") as progress:
            model = operator.fit(dataset["id"], progress=progress, **settings)
        operator.activate(cell, model["id"])
    print(f"cell {cell} serves model {model['id']}")
