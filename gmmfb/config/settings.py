"""The settings of an operating point. Study files, flags, tables and plots all follow this list."""

import re
from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeAlias

from pydantic import AfterValidator, Field, NonNegativeInt, PositiveInt

from common.errors import unknown_name
from common.link.names import Link
from common.protocol.messages import Snr, Use

Parameter: TypeAlias = bool | int | float | str
Speed: TypeAlias = Annotated[float, Field(ge=0, le=1000)]
MixtureKind: TypeAlias = Literal["kronecker", "kronecker-means", "full", "full-means"]
Kind: TypeAlias = Literal["compare", "groups", "simulate", "network"]
"""How terminals are served: each alone, in random groups, in scheduled cells, or in a network."""
Group: TypeAlias = Literal["all", "method", "loop", "time", "network"]
"""Who has a setting: every point; only some methods; closed loops; runs on tracks; or networks."""

_TRAFFIC = ("load", "files_per_second", "traffic", "seconds", "drops", "load_set_by")


class Setting(NamedTuple):
    """What there is to know about a setting, beside its type.

    Attributes:
        default: its value in a sweep that does not state it.
        group: who has it. A method runs once for all values of the settings that it lacks.
        text: words a value, in a legend or a title.
        axis: the label of its axis, if it can be plotted against.
    """

    default: Any
    group: Group = "all"
    text: str = "{}"
    axis: str | None = None


def _setting(default: Any, group: Group = "all", text: str = "{}", axis: str | None = None) -> Any:
    at_point = None if group in ("method", "loop", "network") else default
    return field(default=at_point, metadata={"setting": Setting(default, group, text, axis)})


def _pilot_set(text: str) -> str:
    if not re.fullmatch(r"learned|(even|first)(:[1-9]\d*x[1-9]\d*)?", text):
        raise ValueError(unknown_name("pilot_set", text, ["even", "first", "even:4x2", "learned"]))
    return text


@dataclass(frozen=True)
class Point:
    """One method at one operating point, with one seed.

    If `of_median`, so is `snr_db`. The settings in `free` are still to be chosen within the budget.
    In a network, files arrive at the rate at which the point `load_set_by` has the `load`.
    """

    method: str
    snr_db: Snr = _setting(0.0, text="{:g} dB", axis="SNR (dB)")
    pilots: PositiveInt = _setting(8, text="{:g} pilots", axis="Pilots")
    bits: Annotated[int, Field(ge=1, le=16)] = _setting(6, text="{:g} bits", axis="Feedback bits")
    terminals: PositiveInt = _setting(None, text="{:g} terminals", axis="Terminals")
    pilot_set: Annotated[str, AfterValidator(_pilot_set)] = _setting("even")
    mixture: MixtureKind = _setting("kronecker")
    scheme: Literal["gmm", "tuned"] = _setting("gmm")
    link: Link = _setting("shannon", text="{} link")
    budget: Annotated[float, Field(gt=0, le=1e6)] | None = _setting(
        None, text="at most {:g} bits", axis="Budget (bits per slot)"
    )
    report_bytes: Annotated[int, Field(ge=1, le=128)] | None = _setting(
        14, "method", "{:g} bytes", "Report (bytes)"
    )
    combination: Annotated[int, Field(ge=1, le=9)] | None = _setting(1, "method", "combination {}")
    intervals: Literal[1, 2, 4, 8] | None = _setting(None, "method", "{} intervals")
    max_rank: PositiveInt | None = _setting(None, "method", "rank {}")
    refine: Use | None = _setting(None, "method")
    uplink_snr_db: Snr | None = _setting(20.0, "method", "uplink at {:g} dB")
    delay: NonNegativeInt | None = _setting(0, "loop", "delay {}", "Delay (slots)")
    speed: Speed | None = _setting(None, "loop", "{:g} km/h", "Speed (km/h)")
    predict: bool = _setting(False, "time")
    report_period: PositiveInt = _setting(1, "time", "every {} slots", "Slots between reports")
    report_loss: Annotated[float, Field(ge=0, lt=1)] = _setting(
        0.0, "time", "{:.0%} lost", "Share of the reports lost"
    )
    warm_up: NonNegativeInt = _setting(0, "time", "warm-up {}")
    load: Annotated[float, Field(gt=0, le=0.95)] | None = _setting(
        0.5, "network", "load {:g}", "Load (share of the resources)"
    )
    files_per_second: Annotated[float, Field(gt=0, le=1000)] | None = _setting(
        None, "network", "{:g} files a second", "Files a second in each cell"
    )
    traffic: Literal["files", "full"] | None = _setting("files", "network")
    seconds: Annotated[float, Field(gt=0, le=3600)] | None = _setting(0.75, "network", "{:g} s")
    drops: Annotated[int, Field(ge=1, le=1000)] | None = _setting(4, "network", "{} drops")
    pilot_period: PositiveInt | None = _setting(1, "network", "pilots every {} slots")
    kind: Kind = "compare"
    seed: int = 0
    of_median: bool = False
    free: tuple[str, ...] = ()
    parameters: tuple[tuple[str, Parameter], ...] = ()
    load_set_by: "Point | None" = None

    def __getattr__(self, name: str) -> Any:
        """Let a method's own `parameters` be read like the other settings."""
        try:
            return dict(object.__getattribute__(self, "parameters"))[name]
        except KeyError:
            raise AttributeError(
                f"the point has no setting {name!r}; give it in the sweep's parameters"
            ) from None

    def value_of(self, name: str) -> Any:
        """Return a parameter, or else a setting; None if the point has neither."""
        return (vars(self) | dict(self.parameters)).get(name)

    @property
    def in_loop(self) -> bool:
        """Whether terminals are scheduled."""
        return object.__getattribute__(self, "kind") in (
            "simulate",
            "network",
        )  # A parameter may hide it.

    def traffic_settings(self) -> dict[str, Any]:
        """Return a network's settings that neither fits nor choices of reports depend on."""
        return {key: vars(self)[key] for key in _TRAFFIC}

    def without_traffic(self) -> "Point":
        """Return the point without those."""
        return replace(self, **dict.fromkeys(_TRAFFIC))  # type: ignore[arg-type]

    @property
    def ahead(self) -> int:
        """How far a terminal predicts: to the middle of the slots in which its report is used."""
        return (self.delay or 0) + (self.report_period - 1) // 2 if self.predict else 0

    @property
    def fewest_slots(self) -> int:
        """How long a track must be for a whole period of it to be scored."""
        return self.warm_up + self.report_period + (self.delay or 0)


SETTINGS: dict[str, Setting] = {
    entry.name: entry.metadata["setting"] for entry in fields(Point) if entry.metadata
}
"""All that a sweep can vary."""


CHOSEN = ("report_bytes", "combination", "intervals", "max_rank", "report_period")
"""The settings that are chosen within a budget, unless a sweep states them."""


OPTIONAL = ("pilots", "bits", "terminals", "pilot_set", "mixture", "scheme", "predict")
"""The settings that every point has, and that a method may have no use for."""


def settings_of(*groups: Group) -> list[str]:
    """Return the names of the settings in some groups."""
    return [name for name, setting in SETTINGS.items() if setting.group in groups]


def in_words(setting: str, value: Any) -> str:
    """Word the value of a setting or a parameter, as in `14 bytes`."""
    if setting == "predict":
        return "predicted" if value else "not predicted"
    if (setting, value) == ("report_period", 1):
        return "every slot"
    return SETTINGS[setting].text.format(value) if setting in SETTINGS else f"{setting} {value}"


class WatchedPoint(Point):
    """A point for a user's code. It notes which settings are read, through whatever helpers."""

    settings_read: set[str]

    @classmethod
    def of(cls, point: Point, settings_read: set[str]) -> Self:
        """Copy a point. The names of the settings that are read go into `settings_read`."""
        watched = cls(**vars(point))
        object.__setattr__(watched, "settings_read", settings_read)
        return watched

    def __getattribute__(self, name: str) -> Any:
        values = object.__getattribute__(self, "__dict__")
        if "settings_read" in values:
            if name in ("__dict__", "parameters"):  # All at once.
                values["settings_read"].update(dict(values["parameters"]))
            values["settings_read"].update(SETTINGS if name == "__dict__" else [name])
        if name in (parameters := dict(values.get("parameters", ()))):
            return parameters[name]
        return object.__getattribute__(self, name)

    def __deepcopy__(self, copied: object) -> Self:
        return self  # So the copies of a scheme that keeps it are watched too.
