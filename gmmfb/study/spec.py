"""A study file: what it may say, and how it is read."""

import itertools
import math
import re
import tomllib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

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
    field_validator,
    model_validator,
)

from common.errors import InvalidInputError, unknown_name
from common.link.names import Link
from common.mimo.antennas import parse_array
from common.protocol.messages import Snr, Use
from common.text import detect_encoding

Value = TypeVar("Value")
Axis: TypeAlias = Annotated[
    list[Value],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
    Field(min_length=1),
    AfterValidator(lambda values: list(dict.fromkeys(values))),
]
Parameter: TypeAlias = bool | int | float | str
Speed: TypeAlias = Annotated[float, Field(ge=0, le=1000)]
MixtureKind: TypeAlias = Literal["kronecker", "kronecker-means", "full", "full-means"]
AXES = ("snr_db", "pilots", "bits", "terminals", "pilot_set", "mixture", "scheme", "link")
METHOD_KEYS = ("report_bytes", "combination", "max_rank", "refine")
"""Settings that only some methods have. A method runs once for all values of those it has not."""
LOOP_KEYS = ("delay", "speed")
"""Settings of a closed loop."""
TIME_KEYS = ("predict", "report_period", "report_loss", "warm_up")
"""Settings that need tracks of several slots, in a closed loop or not."""
SWEPT_KEYS = (*AXES, *METHOD_KEYS, *LOOP_KEYS, *TIME_KEYS)
DEFAULT_THRESHOLD = 0.8
"""The nSE that the paper counts channels above."""
_CELL_TERMINALS = 10  # By default, in a closed loop,
_GROUP_TERMINALS = 4  # and for a multi-user method.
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


def _pilot_set(text: str) -> str:
    if not re.fullmatch(r"learned|(even|first)(:[1-9]\d*x[1-9]\d*)?", text):
        raise ValueError(unknown_name("pilot_set", text, ["even", "first", "even:4x2", "learned"]))
    return text


@dataclass(frozen=True)
class Point:
    """One method at one operating point, with one seed. If `of_median`, so is `snr_db`."""

    method: str
    snr_db: float
    pilots: int
    bits: int
    terminals: int
    pilot_set: str
    mixture: MixtureKind
    scheme: Literal["gmm", "tuned"]
    seed: int
    report_bytes: int | None = None
    combination: int | None = None
    max_rank: int | None = None
    refine: Use | None = None
    delay: int | None = None
    speed: float | None = None
    link: Link = "shannon"
    of_median: bool = False
    predict: bool = False
    report_period: int = 1
    report_loss: float = 0.0
    warm_up: int = 0
    parameters: tuple[tuple[str, Parameter], ...] = ()

    def __getattr__(self, name: str) -> Any:
        """Let a method's own `parameters` be read like the other settings."""
        try:
            return dict(self.parameters)[name]
        except KeyError:
            raise AttributeError(
                f"the point has no setting {name!r}; give it in the sweep's parameters"
            ) from None

    @property
    def in_loop(self) -> bool:
        """Whether the point is one of a closed loop over slots."""
        return self.delay is not None

    @property
    def ahead(self) -> int:
        """How far a terminal predicts: to the middle of the slots in which its report is used."""
        return (self.delay or 0) + (self.report_period - 1) // 2 if self.predict else 0

    @property
    def fewest_slots(self) -> int:
        """How long a track must be for a whole period of it to be scored."""
        return self.warm_up + self.report_period + (self.delay or 0)

    def timeless(self) -> "Point":
        """Return the point for snapshots: each is reported, arrives, and is used at once."""
        delay = 0 if self.in_loop else None
        return replace(
            self, delay=delay, predict=False, report_period=1, report_loss=0.0, warm_up=0
        )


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


class Source(_Table):
    """A channel file, and how to read it. A bare path is short for `{ file = path }`."""

    file: Path
    variable: str | None = None
    axes: str | None = None
    normalize: Literal["dataset", "sample"] = "dataset"
    layout: str | None = None
    drop_nan: bool = False


_File: TypeAlias = Annotated[
    Source | None,
    BeforeValidator(lambda value: {"file": value} if isinstance(value, str) else value),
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
    train: _File = None
    eval: _File = None
    train_downlink: _File = None

    @model_validator(mode="after")
    def _files_or_generated(self) -> Self:
        if (self.eval or self.train_downlink) and not self.train:
            raise ValueError(
                "there is no train file; give one, alone to have it split, or no file at all to "
                "generate channels"
            )
        if self.train and self.speeds:
            raise ValueError("speeds are for generated channels; drop them or the files")
        return self


class Sweep(_Table):
    """All combinations of some settings, and how to plot them."""

    name: Annotated[str, AfterValidator(_file_name)] = "sweep"
    title: str = ""
    methods: Axis[InstanceOf[str]]  # A scheme's name carries the scheme, so it must stay as it is.
    parameters: dict[str, Axis[Parameter]] = {}
    snr_db: Axis[Snr] = Field(default_factory=lambda: [0.0])
    median_snr_db: Axis[Snr] | None = None
    link: Axis[Link] = Field(["shannon"])
    pilots: Axis[PositiveInt] = Field(default_factory=lambda: [8])
    bits: Axis[Annotated[int, Field(ge=1, le=16)]] = Field(default_factory=lambda: [6])
    seeds: Axis[NonNegativeInt] = Field(default_factory=lambda: [0])
    terminals: Axis[PositiveInt | None] = Field([None])
    pilot_set: Axis[Annotated[str, AfterValidator(_pilot_set)]] = Field(["even"])
    mixture: Axis[MixtureKind] = Field(["kronecker"])
    scheme: Axis[Literal["gmm", "tuned"]] = Field(["gmm"])
    report_bytes: Axis[Annotated[int, Field(ge=1, le=128)]] = Field([14])
    combination: Axis[Annotated[int, Field(ge=1, le=8)]] = Field([1])
    max_rank: Axis[PositiveInt | None] = Field([None])
    refine: Axis[Use | None] = Field([None])
    delay: Axis[NonNegativeInt] = Field([0])
    speed: Axis[Speed | None] = Field([None])
    predict: Axis[bool] = Field([False])
    report_period: Axis[PositiveInt] = Field([1])
    report_loss: Axis[Annotated[float, Field(ge=0, lt=1)]] = Field([0.0])
    warm_up: Axis[NonNegativeInt] = Field([0])
    plot: (
        Literal[
            "ccdf",
            "snr_db",
            "pilots",
            "bits",
            "terminals",
            "delay",
            "speed",
            "report_bytes",
            "report_period",
            "report_loss",
        ]
        | None
    ) = None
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

    @field_validator("parameters")
    @classmethod
    def _own_names(cls, parameters: dict[str, Any]) -> dict[str, Any]:
        for name in parameters:
            if name in cls.model_fields or name in Point.__annotations__ or hasattr(Point, name):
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

    @property
    def size(self) -> int:
        """The most points that it can have."""
        return math.prod(
            len(self.values(key)) for key in ("methods", "seeds", *SWEPT_KEYS, *self.parameters)
        )

    @property
    def varying(self) -> list[str]:
        """The settings that have several values."""
        return [key for key in (*SWEPT_KEYS, *self.parameters) if len(self.values(key)) > 1]

    @property
    def time_keys(self) -> list[str]:
        """Those of `TIME_KEYS` that are not at their defaults."""
        return [key for key in TIME_KEYS if getattr(self, key) != Sweep.model_fields[key].default]

    def curves(self, method: str, keys: Collection[str], in_loop: bool) -> Iterator[list[Point]]:
        """Yield a method's points, in groups that differ in their seed alone.

        Args:
            method: its name.
            keys: those of `METHOD_KEYS` and of the `parameters` that it reads.
            in_loop: whether the points are of a closed loop.
        """
        names = [
            *AXES,
            *TIME_KEYS,
            *(key for key in (*METHOD_KEYS, *self.parameters) if key in keys),
        ]
        if in_loop:
            names += LOOP_KEYS
        for values in itertools.product(*map(self.values, names)):
            settings = dict(zip(names, values, strict=True))
            own = [name for name in self.parameters if name in settings]
            settings["parameters"] = tuple((name, settings.pop(name)) for name in own)
            if settings["terminals"] is None:
                settings["terminals"] = _CELL_TERMINALS if in_loop else _GROUP_TERMINALS
            settings["of_median"] = self.median_snr_db is not None
            yield [Point(method=method, **settings, seed=seed) for seed in self.seeds]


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
