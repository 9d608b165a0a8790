"""The operator's commands, against a running base station."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gmmfb.commands import options
from gmmfb.commands.files import show_reading
from gmmfb.commands.options import LOCAL_URL

Levels = Annotated[str, Option("--snr-db", help="One SNR or several, such as 0,10,20.")]


class Kind(StrEnum):
    datasets = "datasets"
    models = "models"
    cells = "cells"
    terminals = "terminals"


_COLUMNS = {
    Kind.datasets: ("id", "name", "samples", "subbands", "n_rx", "n_tx", "axes"),
    Kind.models: ("id", "status", "progress", "scheme", "bits", "pilots", "snr_db", "error"),
    Kind.cells: ("name", "model", "terminals", "reports", "reports_per_second", "drift"),
    Kind.terminals: ("id", "cell", "model", "snr_db", "index", "reports"),
}


def upload(
    file: Path,
    variable: options.Variable = None,
    axes: options.Axes = None,
    normalize: options.Normalize = "dataset",
    layout: options.Layout = None,
    subbands: options.Subbands = None,
    element_order: options.ElementOrder = None,
    estimation_snr_db: Annotated[float | None, Option(help="If the channels are noisy.")] = None,
    url: options.Url = LOCAL_URL,
    as_json: options.AsJson = False,
) -> None:
    """Upload uplink channels as a dataset."""
    from gmmfb.console import progress_bar
    from mt_client import Operator

    reading = {"variable": variable, "axes": axes, "normalize": normalize, "layout": layout}
    more = {"subbands": subbands, "element_order": element_order}
    with Operator(url) as operator, progress_bar("Uploading") as progress:
        dataset = operator.upload(
            file, progress=progress, estimation_snr_db=estimation_snr_db, **reading, **more
        )
    show_reading(dataset, as_json)


def fit(
    dataset: str,
    scheme: options.Scheme = "gmm",
    bits: options.Bits = 6,
    pilots: options.Pilots = None,
    snr_db: Levels = "0",
    array: options.Array = None,
    element_order: options.ElementOrder = None,
    refine: options.Refine = None,
    layers: options.Layers = None,
    seed: options.Seed = 0,
    fixed_pilots: Annotated[bool, Option("--fixed-pilots", help="Keep DFT pilots.")] = False,
    pilot_split: Annotated[str | None, Option(help="DFT columns per axis, such as 4x2.")] = None,
    pilot_file: Annotated[Path | None, Option(help="Your own pilots: .npy, (n_tx, n_p).")] = None,
    wait: Annotated[bool, Option(help="Wait for the fit to end.")] = True,
    url: options.Url = LOCAL_URL,
    as_json: options.AsJson = False,
) -> None:
    """Fit a model to a dataset."""
    import numpy as np

    from common import InvalidInputError
    from common.mimo.antennas import parse_array
    from gmmfb.console import print_json, print_table, progress_bar
    from mt_client import Operator

    settings: dict[str, Any] = {"scheme": scheme, "bits": bits, "pilots": pilots, "seed": seed}
    settings |= {"snr_db": options.numbers("--snr-db", snr_db), "fixed_pilots": fixed_pilots}
    settings |= {"element_order": element_order, "refine": refine, "layers": layers}
    for name, text in (("array", array), ("pilot_split", pilot_split)):
        settings[name] = parse_array(text) if text else None
    if pilot_file:
        try:
            matrix = np.load(pilot_file, allow_pickle=False)
            settings["pilots"] = matrix.astype(complex).reshape(len(matrix), -1)
        except (ValueError, EOFError, AttributeError, TypeError) as error:
            raise InvalidInputError(
                f"{pilot_file} is not a matrix; save it with np.save"
            ) from error
    with Operator(url) as operator:
        model = operator.fit(dataset, wait=False, **settings)
        if wait:
            with progress_bar(f"Fitting {model['id']}") as progress:
                model = operator.wait(model["id"], progress=progress)
    if as_json:
        return print_json(model)
    described = model["description"] or {"operating_points": []}
    points = described.pop("operating_points")
    described |= {
        f"refinement {key}": value
        for key, value in (described.pop("refinement", None) or {}).items()
    }
    told = (row for row in described.items() if row[0] != "warnings" and row[1] is not None)
    rows = [("id", model["id"]), ("status", model["status"]), *told]
    for point in points:
        figures = "{expected_nse:.3f} (no feedback: {no_feedback_nse:.3f})".format(**point)
        rows.append((f"expected nSE at {point['snr_db']:g} dB", figures))
    return print_table(None, rows)


def activate(
    cell: str,
    model: str,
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
        return print_json(answer)
    return print_table(None, [(key, answer[key]) for key in ("name", "model", "attach_key")])


def list_(kind: Kind, url: options.Url = LOCAL_URL, as_json: options.AsJson = False) -> None:
    """List datasets, models, cells or terminals."""
    from gmmfb.console import print_json, print_table
    from mt_client import Operator

    with Operator(url) as operator:
        items = operator.list(kind.value)
    if as_json:
        return print_json(items)
    rows = []
    for item in items:
        item |= item.get("request", {}) | (item.get("description") or {})
        item["drift"] = item.get("drift", {}).get("state")
        rows.append(["" if item[key] is None else item[key] for key in _COLUMNS[kind]])
    return print_table(_COLUMNS[kind], rows)


def export(
    model: str,
    out: Annotated[Path, Argument(help="The .npz or .mat file to write.")],
    whole: Annotated[bool, Option("--whole", help="Save the model itself, for `import`.")] = False,
    url: options.Url = LOCAL_URL,
) -> None:
    """Save a model's codebooks, pilots and GMM, ready to use in MATLAB or NumPy."""
    from mt_client import Operator

    with Operator(url) as operator:
        (operator.export_model if whole else operator.export_codebook)(model, out)
    print(out)


def import_(file: Path, url: options.Url = LOCAL_URL, as_json: options.AsJson = False) -> None:
    """Upload a model that the library or another base station saved, and print its new id."""
    from gmmfb.console import print_json
    from mt_client import Operator

    with Operator(url) as operator:
        model = operator.import_model(file)
    return print_json(model) if as_json else print(model["id"])


def cancel(model: str, url: options.Url = LOCAL_URL) -> None:
    """Stop a queued or running fit."""
    from mt_client import Operator

    with Operator(url) as operator:
        print(f"{model}: {operator.cancel(model)['status']}")


def delete(
    kind: Kind,
    name: str,
    force: Annotated[bool, Option("--force", help="Delete a cell with its terminals.")] = False,
    url: options.Url = LOCAL_URL,
) -> None:
    """Delete a dataset, model, cell or terminal that is not in use."""
    from mt_client import Operator

    with Operator(url) as operator:
        operator.delete(kind.value, name, force=force)
    print(f"{name}: deleted")


def setup(
    cell: Annotated[str, Option(envvar="GMMFB_CELL")] = "default",
    samples: Annotated[int | None, Option(min=64, envvar="GMMFB_SETUP_SAMPLES")] = None,
    scheme: options.Scheme = "tuned",
    pilots: options.Pilots = 4,
    snr_db: Levels = "0,10",
    scenario: Annotated[
        str | None, Option(envvar="GMMFB_SCENARIO", help="`paper` or `nr`.")
    ] = None,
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

    layout = layout_for(scenario, array, rx, subbands, slots, options.numbers("--speeds", speeds))
    settings: dict[str, Any] = {"scheme": scheme, "pilots": pilots, "array": layout["array"]}
    settings |= {"snr_db": options.numbers("--snr-db", snr_db), "refine": refine, "layers": layers}
    with Operator(url, retry_seconds=30) as operator:
        if any(found["name"] == cell for found in operator.list("cells")):
            return print(f"cell {cell} exists")
        with tempfile.TemporaryDirectory() as folder, progress_bar("Generating, uploading"):
            path = Path(folder) / "generated-uma.npz"
            save_generated(
                path, samples or find_scenario(scenario).train_samples, 0, layout, "H_ul"
            )
            dataset = operator.upload(path)
        with progress_bar("Fitting") as progress:
            model = operator.fit(dataset["id"], progress=progress, **settings)
        operator.activate(cell, model["id"])
    return print(f"cell {cell} serves model {model['id']}")
