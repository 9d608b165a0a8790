"""A study file: what it may say, and how it is read."""

import itertools
import math
import re
import tomllib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar, get_type_hints

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    InstanceOf,
    NonNegativeInt,
    PositiveInt,
    ValidationError,
    create_model,
    field_validator,
    model_validator,
)

from common.errors import InvalidInputError, unknown_name
from common.mimo.antennas import parse_array
from common.protocol.messages import Snr
from common.text import detect_encoding
from gmmfb.config.settings import CHOSEN, SETTINGS, Kind, Parameter, Point, Speed, settings_of

Value = TypeVar("Value")
Axis: TypeAlias = Annotated[
    list[Value],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
    Field(min_length=1),
    AfterValidator(lambda values: list(dict.fromkeys(values))),
]
DEFAULT_THRESHOLD = 0.8
"""The nSE that the paper counts channels above."""
_CELL_TERMINALS = 10  # By default, in a closed loop,
_GROUP_TERMINALS = 4  # and for a multi-user method.
# Under file traffic a busy cell has about so many terminals, so settings are chosen in such cells.
_BUSY_TERMINALS = 2
_NETWORK_DEFAULTS = {"link": "nr", "delay": 1, "predict": True, "warm_up": 12}
# Limits that keep a mistaken file from taking the machine.
MOST_POINTS = 100_000
MOST_STUDY_BYTES = 2**18
MOST_NESTING = 16


def _file_name(text: str) -> str:
    if not re.fullmatch(r"\w[\w. -]{0,63}", text):
        raise ValueError(
            f"{text!r} cannot name a file; use up to 64 letters, digits, spaces, dots and dashes, "
            "and put other text in title"
        )
    return text


def _refuse_unknown_keys(values: Any, valid: list[str]) -> Any:
    for key in values if isinstance(values, dict) else ():
        if key not in valid:
            raise ValueError(unknown_name("key", key, valid))
    return values


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        return _refuse_unknown_keys(values, list(cls.model_fields))


class ChannelFile(_Table):
    """A channel file, and how to read it. A bare path is short for `{ file = path }`."""

    file: Path
    variable: str | None = None
    axes: str | None = None
    normalize: Literal["dataset", "sample"] = "dataset"
    layout: str | None = None
    drop_nan: bool = False
    slot_step: PositiveInt | None = None


_File: TypeAlias = Annotated[
    ChannelFile | None,
    BeforeValidator(lambda value: {"file": value} if isinstance(value, str | Path) else value),
]


class Channels(_Table):
    """The `[channels]` table: files, or else the sizes of a generated cell."""

    array: Annotated[
        Annotated[tuple[PositiveInt, ...], Field(min_length=2, max_length=3)] | None,
        BeforeValidator(lambda value: parse_array(value) if isinstance(value, str) else value),
    ] = None
    element_order: str | None = None
    scenario: Literal["paper", "nr"] | None = None
    subbands: PositiveInt | None = None
    slots: PositiveInt | None = None
    speeds: Annotated[Axis[Speed], Field(max_length=2)] | None = None
    rx: PositiveInt | None = None
    train_samples: PositiveInt | None = None
    eval_samples: PositiveInt | None = None
    seed: NonNegativeInt = 0
    sites: PositiveInt | None = None
    neighbours: NonNegativeInt | None = None
    median_snr_db: Snr | None = None
    train: _File = None
    eval: _File = None
    train_downlink: _File = None
    eval_uplink: _File = None

    @model_validator(mode="after")
    def _files_or_generated(self) -> Self:
        if (self.eval or self.train_downlink) and not self.train:
            raise ValueError(
                "there is no train file; give one, alone to have it split, or no file at all to "
                "generate channels"
            )
        if self.eval_uplink and not self.eval:
            raise ValueError("eval_uplink is the uplink of an eval file's terminals; give that too")
        if self.train and self.speeds:
            raise ValueError("speeds are for generated channels; drop them or the files")
        return self


def _axis_of(name: str) -> Any:
    """Return the type and the default of a setting's list of values."""
    kind: Any = get_type_hints(Point, include_extras=True)[name]
    default = SETTINGS[name].default
    if default is None:
        kind = kind | None
    axis: Any = Axis
    return axis[kind], [default]


_Axes: Any = create_model("Axes", __base__=_Table, **{name: _axis_of(name) for name in SETTINGS})
_PLOTS = ("ccdf", *(name for name, setting in SETTINGS.items() if setting.axis))
# A parameter may be named like one of these, which came later than programs that might use them.
_FREE_NAMES = ("kind", "uplink_snr_db", "budget", "free", "intervals", *settings_of("network"))


def checked_plot(text: str, kind: str | None = None) -> str:
    """Return the name of an x axis, if sweeps of a kind can be plotted against it."""
    if text not in _PLOTS:
        raise InvalidInputError(unknown_name("plot", text, _PLOTS))
    if (text, kind) == ("ccdf", "network"):
        raise InvalidInputError(
            "a network's usual figure has the distribution of its files; choose another plot"
        )
    return text


class Sweep(_Axes):  # type: ignore[misc]
    """All combinations of some settings, and how to plot them. It has a list for each setting."""

    name: Annotated[str, AfterValidator(_file_name)] = "sweep"
    title: str = ""
    kind: Literal["compare", "simulate", "network"] | None = None
    methods: Axis[InstanceOf[str]]  # A scheme's name carries the scheme, so it must stay as it is.
    parameters: dict[str, Axis[Parameter]] = Field(default_factory=dict)
    median_snr_db: Axis[Snr] | None = None
    seeds: Axis[NonNegativeInt] = [0]  # noqa: RUF012 (pydantic copies it)
    plot: Annotated[str, AfterValidator(lambda text: checked_plot(text))] | None = None
    metric: Axis[str] | None = None
    threshold: Annotated[float, Field(gt=0, lt=1)] = DEFAULT_THRESHOLD
    baseline: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_snr(cls, values: Any) -> Any:
        """Let the median's SNRs stand in `snr_db`, which is what gets swept and plotted."""
        if not isinstance(values, dict) or values.get("median_snr_db") is None:
            return values
        if "snr_db" in values:
            raise ValueError("median_snr_db takes the place of snr_db; give only one of them")
        return values | {"snr_db": values["median_snr_db"]}

    @model_validator(mode="before")
    @classmethod
    def _network(cls, values: Any) -> Any:
        """Let a network's settings imply its kind, and that kind its usual link and timing."""
        if not isinstance(values, dict):
            return values
        stated = [key for key in settings_of("network") if key in values]
        kind = values.get("kind") or ("network" if stated else None)
        if kind != "network":
            if stated:
                raise ValueError(f"{stated[0]} is for a network; drop it, or give kind = 'network'")
            return values
        for key in {"snr_db", "median_snr_db", "speed"} & values.keys():
            raise ValueError(
                f"a network's terminals have SNRs and speeds of their own; drop {key}. The "
                "channels take speeds, and for a file median_snr_db"
            )
        is_full = "full" in np.ravel(values.get("traffic", ()))
        if is_full + ("load" in values) + ("files_per_second" in values) > 1:
            raise ValueError("load, files_per_second and full buffers exclude each other; give one")
        if is_full and np.size(values["traffic"]) > 1:
            raise ValueError("files and full buffers do not mix; give each traffic a sweep")
        if "terminals" in values and not is_full:
            raise ValueError(
                "each file brings its own terminal; drop terminals, or give traffic=full"
            )
        return _NETWORK_DEFAULTS | values | {"kind": kind}

    @field_validator("parameters")
    @classmethod
    def _own_names(cls, parameters: dict[str, Any]) -> dict[str, Any]:
        for name in parameters:
            is_taken = name in cls.model_fields or hasattr(Point, name) or name == "method"
            if is_taken and name not in _FREE_NAMES:
                raise ValueError(
                    f"{name} is a setting of every study; give it beside the parameters, or rename "
                    "yours"
                )
        return parameters

    def values(self, key: str) -> list[Any]:
        """Return the values of a setting, or of one of the `parameters`."""
        return self.parameters[key] if key in self.parameters else getattr(self, key)

    def states(self, key: str) -> bool:
        """Tell whether the sweep gives a setting or a parameter, and does not leave it open."""
        return key in self.model_fields_set or key in self.parameters

    def with_default(self, key: str, value: Any) -> Self:
        """Return the sweep with another default for a setting that it may leave open."""
        if self.states(key):
            return self
        sweep = self.model_copy(update={key: [value]})
        sweep.model_fields_set.discard(key)
        return sweep

    @property
    def size(self) -> int:
        """The most points that it can have."""
        return math.prod(
            len(self.values(key)) for key in ("methods", "seeds", *SETTINGS, *self.parameters)
        )

    @cached_property
    def varying(self) -> list[str]:
        """The settings that have several values."""
        return [key for key in (*SETTINGS, *self.parameters) if len(self.values(key)) > 1]

    @property
    def time_keys(self) -> list[str]:
        """The settings that need tracks, and are not at their defaults."""
        keys = [*settings_of("time"), "delay"]
        return [key for key in keys if self.values(key) != [SETTINGS[key].default]]

    @property
    def own_keys(self) -> list[str]:
        """The settings and parameters that it states, and that only some methods have."""
        return [key for key in (*settings_of("method"), *self.parameters) if self.states(key)]

    def curves(
        self, method: str, kind: Kind, swept: Collection[str], fixed: Collection[str] = ()
    ) -> Iterator[list[Point]]:
        """Yield a method's points, in groups that differ in their seed alone.

        Args:
            method: its name.
            kind: how terminals are served.
            swept: those that it has of the settings of the group `method`, and of the parameters.
            fixed: more of those, which get only their first value.
        """
        own = [key for key in settings_of("method") if key in (*swept, *fixed)]
        loop = [key for key in settings_of("loop") if kind == "simulate" or self.states(key)]
        names = [*settings_of("all"), *settings_of("time"), *own, *loop]
        names += settings_of("network") if kind == "network" else []
        parameters = [name for name in self.parameters if name in (*swept, *fixed)]
        axes = [getattr(self, name)[: 1 if name in fixed else None] for name in names]
        axes += [self.parameters[name][: 1 if name in fixed else None] for name in parameters]
        for values in itertools.product(*axes):
            settings = dict(zip(names, values, strict=False))
            settings["parameters"] = tuple(zip(parameters, values[len(names) :], strict=True))
            if settings.get("files_per_second") or settings.get("traffic") == "full":
                settings["load"] = None
            if settings.get("traffic") == "files":
                settings["terminals"] = _BUSY_TERMINALS
            if settings["terminals"] is None:
                is_cell = kind in ("simulate", "network")
                settings["terminals"] = _CELL_TERMINALS if is_cell else _GROUP_TERMINALS
            settings["of_median"] = self.median_snr_db is not None
            if settings["budget"]:
                settings["free"] = tuple(key for key in CHOSEN if not self.states(key))
            yield [Point(method=method, kind=kind, **settings, seed=seed) for seed in self.seeds]


@dataclass(frozen=True)
class Study:
    """The channels, and the sweeps to run on them."""

    channels: Channels
    sweeps: list[Sweep]


def _explained(error: ValidationError) -> str:
    """Word pydantic's first fault as a plain sentence."""
    fault = error.errors()[0]
    place = ".".join(part for part in fault["loc"] if isinstance(part, str))
    if fault["type"] == "literal_error":
        valid = re.findall(r"'([^']*)'", fault["ctx"]["expected"])
        return unknown_name(place, str(fault["input"]), valid)
    if fault["type"] == "missing":
        return f"{place} is missing; add it"
    if fault["type"] == "value_error":
        message = fault["msg"].removeprefix("Value error, ")
        return f"{place}: {message}" if place else message
    return f"{place or 'a table'} is {fault['input']!r:.80}: {fault['msg']}"


def parse_study(document: dict[str, Any]) -> Study:
    """Check the content of a study's file. Top-level settings are each sweep's defaults."""
    try:
        _refuse_unknown_keys(document, ["channels", "sweep", *Sweep.model_fields])
        shared = {key: value for key, value in document.items() if key in Sweep.model_fields}
        tables = document.get("sweep") or [{}]
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise ValueError("sweep must be a list of tables; start each with [[sweep]]")
        sweeps = []
        points = 0
        for number, table in enumerate(tables, start=1):
            sweeps.append(Sweep.model_validate({"name": f"sweep-{number}"} | shared | table))
            points += sweeps[-1].size
            if points > MOST_POINTS:
                raise ValueError(
                    f"the study has {points:,} points or more, over the limit of {MOST_POINTS:,}; "
                    "shorten its lists, or split it"
                )
        channels = Channels.model_validate(document.get("channels", {}))
    except ValidationError as error:
        raise InvalidInputError(_explained(error)) from error
    except ValueError as error:
        raise InvalidInputError(str(error)) from error
    file_names = ["overview", *(sweep.name.lower() for sweep in sweeps)]
    if len(set(file_names)) < len(file_names):
        raise InvalidInputError(
            "sweep names are file names; make them differ from each other and from 'overview'"
        )
    return Study(channels, sweeps)


def _check_nesting(text: str, path: Path) -> None:
    """Refuse deep nesting: the parser recurses into brackets, and is slow on dotted keys."""
    # Strings and comments may hold any brackets and dots, so blank them first.
    bare = re.sub(r"""\"(?:\\.|[^"\\\n])*+"|'[^'\n]*+'|#.*""", "_", text)
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    dots = (part.count(".") for part in re.split(r"[\n,=]", bare))
    if max(itertools.chain(itertools.accumulate(steps), dots)) > MOST_NESTING:
        raise InvalidInputError(
            f"{path} is nested over {MOST_NESTING} levels deep; a study needs 3"
        )


def read_study(path: Path) -> dict[str, Any]:
    """Read a TOML file, in any of the Unicode encodings that editors save."""
    if not path.is_file():
        raise InvalidInputError(f"there is no study file {path}; check the path")
    if path.stat().st_size > MOST_STUDY_BYTES:
        raise InvalidInputError(
            f"{path} is over the limit of {MOST_STUDY_BYTES:,} bytes; give a study file"
        )
    raw = path.read_bytes()
    try:
        text = "\n".join(raw.decode(detect_encoding(raw[:4096])).splitlines())
        _check_nesting(text, path)
        return tomllib.loads(text)
    except RecursionError as error:
        raise InvalidInputError(f"{path} is nested too deeply; a study needs 3 levels") from error
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InvalidInputError(f"line {line} of {path} is not UTF-8; save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise InvalidInputError(
            f"{path} is not valid TOML: {error}; correct that line (text needs straight quotes, "
            "and Windows paths single ones)"
        ) from error
