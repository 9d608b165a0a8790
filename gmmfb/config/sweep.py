"""What a study may say: its channels, and its sweeps."""

import itertools
import math
import re
from collections.abc import Collection, Iterator
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar, get_type_hints

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    InstanceOf,
    NonNegativeInt,
    PositiveInt,
    create_model,
    field_validator,
    model_validator,
)

from common.channels.generator import find_scenario
from common.channels.uma.large_scale import USUAL_VERSION
from common.errors import InvalidInputError, unknown_name
from common.mimo.antennas import parse_array
from gmmfb.config.settings import (
    PILOT_CHOICES,
    REPORT_CHOICES,
    SETTINGS,
    Group,
    Kind,
    Parameter,
    Point,
    Snr,
    Speed,
    settings_of,
)

Value = TypeVar("Value")
Axis: TypeAlias = Annotated[
    list[Value],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
    Field(min_length=1),
    AfterValidator(lambda values: list(dict.fromkeys(values))),
]
FILE_UNITS = ("median_snr_db", "subcarrier_khz", "slot_ms", "tx_power_dbm", "noise_dbm")
"""The keys of a `[channels]` table that give the units of a file's network."""
DEFAULT_THRESHOLD = 0.8
"""The nSE that the paper counts channels above."""


def _file_name(text: str) -> str:
    if not re.fullmatch(r"\w[\w. -]{0,63}", text):
        raise ValueError(
            f"{text!r} cannot name a file; use up to 64 letters, digits, spaces, dots and dashes, "
            "and put other text in title"
        )
    return text


def refuse_unknown_keys(values: Any, valid: list[str]) -> Any:
    """Return a table as it is, or raise ValueError for a key that is not `valid`."""
    for key in values if isinstance(values, dict) else ():
        if key not in valid:
            raise ValueError(unknown_name("key", key, valid))
    return values


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        return refuse_unknown_keys(values, list(cls.model_fields))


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


_Version: TypeAlias = Annotated[
    Literal["16.1", "19.2"] | None, BeforeValidator(lambda value: value and str(value))
]


class Channels(_Table):
    """The `[channels]` table: files, or else the sizes of a generated cell."""

    array: Annotated[
        Annotated[tuple[PositiveInt, ...], Field(min_length=2, max_length=3)] | None,
        BeforeValidator(lambda value: parse_array(value) if isinstance(value, str) else value),
    ] = None
    element_order: str | None = None
    scenario: Literal["paper", "nr"] | None = None
    tr38901: _Version = None
    eval_tr38901: _Version = None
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
    subcarrier_khz: Annotated[float, Field(ge=1, le=1e5)] | None = None
    slot_ms: Annotated[float, Field(ge=0.01, le=1000)] | None = None
    tx_power_dbm: FiniteFloat | None = None
    noise_dbm: FiniteFloat | None = None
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
        has_powers = {self.tx_power_dbm is not None, self.noise_dbm is not None}
        if len(has_powers) > 1 or (any(has_powers) and self.median_snr_db is not None):
            raise ValueError("give either both tx_power_dbm and noise_dbm, or median_snr_db")
        if self.train and self.speeds:
            raise ValueError("speeds are for generated channels; drop them or the files")
        if self.train and (self.tr38901 or self.eval_tr38901):
            raise ValueError("tr38901 is for generated channels; drop it or the files")
        return self

    def layout(self, scenario: str | None = None) -> dict[str, Any]:
        """Return the generator's arguments. What is not given comes from a scenario."""
        usual = find_scenario(self.scenario or scenario)
        return {
            "array": self.array or usual.array,
            "n_rx": self.rx or usual.n_rx,
            "subbands": self.subbands or usual.subbands,
            "tr38901": self.tr38901 or USUAL_VERSION,
        }


def _axis_of(name: str) -> Any:
    """Return the type and the default of a setting's list of values."""
    kind: Any = get_type_hints(Point, include_extras=True)[name]
    default = SETTINGS[name].default
    if kind is str:  # An estimator's name may carry the estimator, so it must stay as it is.
        kind = InstanceOf[str]
    elif default is None:
        kind = kind | None
    axis: Any = Axis
    return axis[kind], [default]


_Axes: Any = create_model("Axes", __base__=_Table, **{name: _axis_of(name) for name in SETTINGS})
_PLOTS = ("ccdf", "pilots_per_slot", *(name for name, setting in SETTINGS.items() if setting.axis))
# No parameter may have these names. Newer settings leave theirs to programs that already use them.
_RESERVED_NAMES = (
    *("snr_db", "pilots", "bits", "terminals", "pilot_set", "mixture", "scheme", "link", "refine"),
    *("report_bytes", "combination", "max_rank", "delay", "speed", "method", "seed", "ahead"),
    *("predict", "report_period", "report_loss", "warm_up", "of_median", "in_loop"),
)


def checked_plot(text: str) -> str:
    """Return the name of an x axis, if sweeps can be plotted against it."""
    if text not in _PLOTS:
        raise InvalidInputError(unknown_name("plot", text, _PLOTS))
    return text


class Sweep(_Axes):  # type: ignore[misc]
    """All combinations of some settings, and how to plot them. It has a list for each setting."""

    name: Annotated[str, AfterValidator(_file_name)] = "sweep"
    title: str = ""
    kind: Kind | None = None
    methods: Axis[InstanceOf[str]]  # A scheme's name carries the scheme, so it must stay as it is.
    parameters: dict[str, Axis[Parameter]] = Field(default_factory=dict)
    median_snr_db: Axis[Snr] | None = None
    seeds: Axis[NonNegativeInt] = [0]  # noqa: RUF012 (pydantic copies it)
    plot: Annotated[str, AfterValidator(checked_plot)] | None = None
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

    @field_validator("pilot_set")
    @classmethod
    def _known_pilot_sets(cls, texts: list[str]) -> list[str]:
        for text in texts:
            if not re.fullmatch(r"learned|cell|(even|first)(:[1-9]\d*x[1-9]\d*)?", text):
                raise ValueError(
                    unknown_name("set", text, ["even", "first", "even:4x2", "cell", "learned"])
                )
        return texts

    @field_validator("parameters")
    @classmethod
    def _own_names(cls, parameters: dict[str, Any]) -> dict[str, Any]:
        for name in parameters:
            if name in _RESERVED_NAMES or name in cls.model_fields.keys() - {*SETTINGS, "kind"}:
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
        self, method: str, groups: Collection[Group], swept: Collection[str], fixed: Collection[str]
    ) -> Iterator[list[Point]]:
        """Yield a method's points, in lists that differ in their seed alone.

        Args:
            method: its name.
            groups: those of the settings that its kind of experiment adds.
            swept: the settings of the group `method`, and the parameters, that it reads.
            fixed: settings and parameters that get only their first value.
        """
        given = {*swept, *fixed}
        names = [
            *settings_of("all", "optional"),
            *settings_of("time"),
            *(key for key in settings_of("method") if key in given),
            *(key for key in settings_of("loop") if self.states(key) and "loop" not in groups),
            *settings_of(*groups),
        ]
        parameters = [name for name in self.parameters if name in given]
        axes = [getattr(self, name)[: 1 if name in fixed else None] for name in names]
        axes += [self.parameters[name][: 1 if name in fixed else None] for name in parameters]
        for values in itertools.product(*axes):
            settings = dict(zip(names, values, strict=False))
            settings["parameters"] = tuple(zip(parameters, values[len(names) :], strict=True))
            settings["of_median"] = self.median_snr_db is not None
            if not self.states("report_period"):  # A report needs new pilots.
                settings["report_period"] = settings["pilot_period"]
            free: tuple[str, ...] = REPORT_CHOICES if settings["budget"] else ()
            if settings["pilot_budget"]:
                free = (*(free or ["report_period"]), *PILOT_CHOICES)
            settings["free"] = tuple(key for key in free if not self.states(key))
            yield [Point(method=method, **settings, seed=seed) for seed in self.seeds]
