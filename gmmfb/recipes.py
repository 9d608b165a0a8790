"""From a row of `compare` or `simulate` to the model and the commands that run it live."""

import math
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

from common.errors import InvalidInputError
from gmmfb.channels.dataset import Dataset, TrackGenerator
from gmmfb.config.settings import DEFAULT_ESTIMATOR, Point
from gmmfb.config.sweep import ChannelFile, Channels
from gmmfb.experiments.cell import ScheduledCell
from gmmfb.experiments.kinds import experiment_of
from gmmfb.experiments.rows import Request
from gmmfb.schemes.catalogue import find_method
from gmmfb.schemes.registry import DOWNLINK_SUFFIX, TURNS_SUFFIX

_SLOT_RATE = 10  # A second. A fleet and a base station on two cores keep up with this.
_SPARE_TIME = 3  # A fleet's duration over its need, so that a slow machine plays all tracks too.
_LOAD_RATE = 5  # Reports a second, if nothing is scheduled.


def is_live(name: str) -> bool:
    """Tell whether real terminals can run a method."""
    is_variant = name.endswith(("-h", TURNS_SUFFIX, DOWNLINK_SUFFIX))
    return find_method(name).is_served and not is_variant


def save_models(data: Dataset, points: dict[str, Point], out: Path) -> dict[str, Path]:
    """Save the models that rows were run with, and return each row's file.

    If they need different models, those are numbered.
    """
    points = {name: replace(one, estimator=DEFAULT_ESTIMATOR) for name, one in points.items()}
    models = {
        name: experiment_of(point).fit(data, Request.of(point)).setup.scheme.service_model
        for name, point in points.items()
    }
    distinct = list({id(model): model for model in models.values()}.values())
    paths = {}
    for number, model in enumerate(distinct, start=1):
        assert model is not None
        paths[id(model)] = out if len(distinct) == 1 else out.with_stem(f"{out.stem}-{number}")
        description = model.description.model_copy(update={"generated": data.is_generated})
        replace(model, description=description).save(paths[id(model)])
    return {name: paths[id(model)] for name, model in models.items()}


def check_out(out: Path, methods: list[str] | None) -> None:
    """Refuse a file for the model before a run, and not after it."""
    if not out.parent.is_dir():
        raise InvalidInputError(f"there is no folder {out.parent}; create it, or change --out")
    if out.suffix.lower() != ".npz":
        raise InvalidInputError(
            f"a model is a NumPy archive, so {out.name} will not do; end it in .npz"
        )
    if methods and not any(map(is_live, methods)):
        raise InvalidInputError(
            "--out saves a model for a base station, and none of these methods has one; add gmm, "
            "tuned, refined-y or differential-y, or drop --out"
        )


def _command(*words: object, **flags: Any) -> str:
    """Write a command. A flag that is None or False is left out."""
    parts = ["gmmfb", *map(str, words)]
    for name, value in flags.items():
        if value is not None and value is not False:
            parts.append(f"--{name.replace('_', '-')}")
            parts += (
                [] if value is True else [f"{value:g}" if isinstance(value, float) else str(value)]
            )
    return shlex.join(parts)


def _reading(source: ChannelFile, spec: Channels) -> dict[str, Any]:
    flags = source.model_dump(exclude={"file"}, exclude_defaults=True)
    return flags | {"subbands": spec.subbands}


def _snr(point: Point) -> dict[str, float]:
    return {"median_snr_db" if point.of_median else "snr_db": point.snr_db}


def _fit_commands(data: Dataset, spec: Channels, point: Point, model: Path) -> list[str]:
    samples, _, subbands, n_rx, n_tx = data.train.shape
    array = "x".join(map(str, data.panel.sizes))
    commands = []
    if spec.train:
        file = spec.train.file
        flags = _reading(spec.train, spec) | {"element_order": spec.element_order}
    else:
        file = Path("uplink.npz")
        flags = {}
        sizes = {"array": array, "rx": n_rx, "subbands": subbands, "samples": samples}
        sizes["tr38901"] = spec.tr38901
        commands.append(_command("generate", out=file, **sizes, seed=spec.seed or None))
    flags |= {"scheme": "gmm" if point.method == "gmm" else "tuned", "pilots": point.pilots}
    flags["fixed_pilots"] = point.method == "tuned-fixed"
    has_beams = point.report_bytes and (point.pilot_beams or n_tx) < n_tx
    flags["pilot_set"] = "cell" if has_beams or point.pilot_set == "cell" else None
    if point.report_bytes:
        use = point.refine or ("multi-user" if point.in_loop else "single-user")
        flags |= {
            "pilots": point.pilot_beams or n_tx,
            "refine": use,
            "layers": point.max_rank and min(point.max_rank, n_rx),
        }
    settings = {"array": array, "bits": point.bits, "link": point.link, **_snr(point)}
    return [
        *commands,
        _command("fit", file, out=model, **settings, **flags, seed=point.seed or None),
    ]


def _fleet_command(data: Dataset, spec: Channels, point: Point, cell: str, caution: Any) -> str:
    flags: dict[str, Any] = {"cell": cell, **_snr(point), "seed": spec.seed}
    if source := spec.eval or spec.train:
        flags |= {"channels": source.file, **_reading(source, spec)}
    elif isinstance(data.scored, TrackGenerator) and spec.speeds:
        flags["speeds"] = ",".join(f"{speed:g}" for speed in spec.speeds)
    is_longer = bool(point.report_bytes)
    flags |= {
        "slots": spec.slots,
        "report_bytes": point.report_bytes,
        "differential": find_method(point.method).remembers,
        "combining": point.combining,
        "report_period": point.report_period,
        "pilot_period": None if point.pilot_period == 1 else point.pilot_period,
        "pilot_density": None if point.pilot_density == 1 else point.pilot_density,
        "tr38901": spec.tr38901,
        # A terminal has no way to predict for a delay of 0, and one slot more is as near.
        "predict": max(point.delay or 0, 1) if point.ahead and is_longer else None,
    }
    if not point.in_loop:
        return _command("fleet", **flags, terminals=10, rate=_LOAD_RATE)
    tracks = data.source(point.speed)
    timing = ScheduledCell().timing(point, tracks.slots)
    slots = tracks.terminals // point.terminals * timing.slots * timing.laps
    flags |= {"report_gain": True, "delay": point.delay, "warm_up": point.warm_up or None}
    flags |= {"caution": None if caution == 1 else caution, "terminals": point.terminals}
    flags |= {"tracks": tracks.terminals, "schedule_rate": _SLOT_RATE}
    return _command("fleet", **flags, duration=math.ceil(_SPARE_TIME * slots / _SLOT_RATE))


def commands_for(
    data: Dataset, spec: Channels, point: Point, figures: dict[str, Any], saved: Path | None
) -> list[str]:
    """Return the commands that run a row on a base station.

    Args:
        data: the row's channels.
        spec: where they came from.
        point: the one that was run.
        figures: the row's.
        saved: the file that has its model, if there is one.
    """
    cell = f"{point.method.removesuffix('-y')}-{figures['mean_bits']:.0f}-bits"
    model = saved or Path(f"{cell}.npz")
    return [
        *([] if saved else _fit_commands(data, spec, point, model)),
        _command("import", model, cell=cell),
        _fleet_command(data, spec, point, cell, figures.get("caution")),
    ]
