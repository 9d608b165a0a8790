"""The settings of an operating point. Study files, flags, tables and plots all follow this list.

It loads no numerics, since `--help` is made from it.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeAlias

from annotated_types import Ge, Interval, MultipleOf

from common.link.names import SNR_LIMIT_DB, Link, Use

Parameter: TypeAlias = bool | int | float | str
Count: TypeAlias = Annotated[int, Ge(1)]
Slots: TypeAlias = Annotated[int, Ge(0)]
Snr: TypeAlias = Annotated[float, Interval(ge=-SNR_LIMIT_DB, le=SNR_LIMIT_DB)]
Speed: TypeAlias = Annotated[float, Interval(ge=0, le=1000)]
DENSITIES = (1.0, 0.5)
Density: TypeAlias = Annotated[float, Interval(ge=0.5, le=1), MultipleOf(0.5)]
MixtureKind: TypeAlias = Literal["kronecker", "kronecker-means", "full", "full-means"]
Kind: TypeAlias = Literal["compare", "groups", "simulate", "network"]
"""How terminals are served: each alone, in random groups, in scheduled cells, or in a network."""
Group: TypeAlias = Literal["all", "optional", "method", "time", "loop", "network"]
"""Which points have a setting.

Every point has those of `all`, and those of `time`, which need tracks. It also has the `optional`
ones, but its method may have no use for them. Those of `method` exist only for the methods that
declare them, those of `loop` in a scheduled cell or where they are stated, the rest in networks.
"""
DEFAULT_ESTIMATOR = "wiener"
_TRAFFIC = ("load", "files_per_second", "traffic", "seconds", "drops", "load_set_by")


class Setting(NamedTuple):
    """What there is to know about a setting, beside its type.

    Attributes:
        default: its value in a sweep that does not state it.
        group: which points have it. A method runs once for all values of a setting that it lacks.
        help: that of its flag.
        text: words a value, in a legend or a title.
        axis: the label of its axis, if it can be plotted against.
    """

    default: Any
    group: Group
    help: str
    text: str
    axis: str | None


def _setting(
    default: Any, group: Group, help: str, text: str = "{}", axis: str | None = None
) -> Any:
    at_point = None if group in ("method", "loop", "network") else default
    return field(default=at_point, metadata={"setting": Setting(default, group, help, text, axis)})


@dataclass(frozen=True)
class Point:
    """One method at one operating point, with one seed.

    Attributes:
        method: its name. Each field after it that has a help text is a setting.
        kind: the experiment's name.
        pilot_elements: the resource elements of a subband that carry one pilot, at density 1.
        in_loop: a scheduler serves the terminals, and lets them share slots.
        seed: for the fits and the noise.
        of_median: `snr_db` is the median terminal's, and not that of the mean power.
        free: the settings that are still to be chosen within the budget.
        parameters: the names and values of a user's own settings.
        load_set_by: in a network, files arrive at the rate at which this point has the `load`.
        instances: tells objects of one name apart, among a run's schemes and estimators.
    """

    method: str
    snr_db: Snr = _setting(0.0, "all", "The SNR of a channel of mean power.", "{:g} dB", "SNR (dB)")
    pilots: Count = _setting(
        8, "optional", "Those of the one-byte index, or n_tx if fewer.", "{:g} pilots", "Pilots"
    )
    bits: Annotated[int, Interval(ge=1, le=16)] = _setting(
        6, "optional", "The bits of the index, B.", "{:g} bits", "Feedback bits"
    )
    terminals: Count = _setting(
        None, "optional", "In a cell (10) or a multi-user group (4).", "{:g} terminals", "Terminals"
    )
    pilot_set: str = _setting(
        "even", "optional", "The index's pilots: even, first or even:4x2 of the DFT; cell; learned."
    )
    mixture: MixtureKind = _setting("kronecker", "optional", "kronecker or full; add -means.")
    scheme: Literal["gmm", "tuned"] = _setting("gmm", "optional", "Of mu-* methods: gmm or tuned.")
    link: Link = _setting(
        "shannon", "all", "What to optimise: shannon, or nr (a network's default).", "{} link"
    )
    budget: Annotated[float, Interval(gt=0, le=1e6)] | None = _setting(
        None,
        "all",
        "The most bits that a terminal sends in a slot. Each method gets its best report within.",
        "at most {:g} bits",
        "Budget (bits per slot)",
    )
    report_bytes: Annotated[int, Interval(ge=1, le=128)] | None = _setting(
        14, "method", "The size of our longer reports.", "{:g} bytes", "Report (bytes)"
    )
    combination: Annotated[int, Interval(ge=1, le=9)] | None = _setting(
        1, "method", "A Type II codebook's parameter combination.", "combination {}"
    )
    intervals: Literal[1, 2, 4, 8] | None = _setting(
        None, "method", "In a Doppler report: 1, 2, 4 or 8; by default up to 4.", "{} intervals"
    )
    max_rank: Count | None = _setting(
        None, "method", "The most layers in NR's and in our longer reports.", "rank {}"
    )
    refine: Use | None = _setting(None, "method", "Design for single-user or multi-user slots.")
    uplink_snr_db: Snr | None = _setting(
        20.0, "method", "Of the uplink that a terminal's pilots come from.", "uplink at {:g} dB"
    )
    delay: Slots | None = _setting(
        0, "loop", "Slots from a report to its use; 1 in a network.", "delay {}", "Delay (slots)"
    )
    speed: Speed | None = _setting(
        None, "loop", "Of all generated terminals, in km/h.", "{:g} km/h", "Speed (km/h)"
    )
    predict: bool = _setting(False, "time", "Report the predicted channel; a network's default.")
    report_period: Count = _setting(
        1, "time", "Report in one of so many slots.", "every {} slots", "Slots between reports"
    )
    report_loss: Annotated[float, Interval(ge=0, lt=1)] = _setting(
        0.0,
        "time",
        "The share of reports that are lost.",
        "{:.0%} lost",
        "Share of the reports lost",
    )
    warm_up: Slots = _setting(0, "time", "Unscored slots at first; 12 in a network.", "warm-up {}")
    load: Annotated[float, Interval(gt=0, le=0.95)] | None = _setting(
        0.5,
        "network",
        "The share of the resources that the first method uses.",
        "load {:g}",
        "Load (share of the resources)",
    )
    files_per_second: Annotated[float, Interval(gt=0, le=1000)] | None = _setting(
        None,
        "network",
        "For each cell, in place of --load.",
        "{:g} files a second",
        "Files a second in each cell",
    )
    traffic: Literal["files", "full"] | None = _setting(
        "files", "network", "Or full buffers: full."
    )
    seconds: Annotated[float, Interval(gt=0, le=3600)] | None = _setting(
        0.75, "network", "The time that is scored in each drop.", "{:g} s"
    )
    drops: Annotated[int, Interval(ge=1, le=1000)] | None = _setting(
        4, "network", "Independent runs, which give the intervals.", "{} drops"
    )
    pilot_period: Count = _setting(
        1, "time", "Slots from one burst of pilots to the next.", "pilots every {} slots"
    )
    estimator: str = _setting(
        DEFAULT_ESTIMATOR, "optional", "The channel estimator: wiener, ls or a plug-in's."
    )
    pilot_beams: Count | None = _setting(
        None,
        "optional",
        "The pilots of a burst: the cell's strongest beams, or NR's smaller array. Default: all.",
        "{} beams",
        "Pilots in a burst",
    )
    pilot_density: Density = _setting(
        1.0, "optional", "1, or 0.5 for half the pilots and half their energy.", "density {:g}"
    )
    pilot_budget: Annotated[float, Interval(gt=0, le=1e6)] | None = _setting(
        None,
        "all",
        "The most pilots in a slot. Each method gets its best beams, period and density within.",
        "at most {:g} pilots",
        "Budget (pilots per slot)",
    )
    combining: bool | None = _setting(
        False, "method", "Report the channel behind the receiver's combiner, for shared slots."
    )
    kind: Kind = "compare"
    pilot_elements: float = 1
    in_loop: bool = False
    seed: int = 0
    of_median: bool = False
    free: tuple[str, ...] = ()
    parameters: tuple[tuple[str, Parameter], ...] = ()
    load_set_by: "Point | None" = None
    instances: tuple[int, ...] = field(default=(), repr=False)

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

    def traffic_settings(self) -> dict[str, Any]:
        """Return a network's settings that neither fits nor choices of reports depend on."""
        return {key: vars(self)[key] for key in _TRAFFIC}

    def without_traffic(self) -> "Point":
        """Return the point without its `traffic_settings`."""
        return replace(self, **dict.fromkeys(_TRAFFIC))  # type: ignore[arg-type]

    @property
    def pilot_energy(self) -> float:
        """The energy of a pilot in a subband, over that of a data symbol."""
        return self.pilot_elements * self.pilot_density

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


REPORT_CHOICES = (
    "report_bytes",
    "combination",
    "intervals",
    "max_rank",
    "report_period",
    "combining",
)
"""The settings that are chosen within a `budget`, unless a sweep states them."""
PILOT_CHOICES = ("pilot_beams", "pilot_period", "pilot_density")
"""The same for a `pilot_budget`."""
CHOSEN = (*REPORT_CHOICES, *PILOT_CHOICES)


def settings_of(*groups: Group) -> list[str]:
    """Return the names of the settings in some groups."""
    return [name for name, setting in SETTINGS.items() if setting.group in groups]


OPTIONAL = (*settings_of("optional"), "predict")
"""The settings that every point has, and that a method may have no use for."""


def in_words(setting: str, value: Any) -> str:
    """Word the value of a setting or a parameter, as in `14 bytes`."""
    if setting == "predict":
        return "predicted" if value else "not predicted"
    if setting == "combining":
        return "combining" if value else "no combining"
    if (setting, value) == ("pilot_period", 1):
        return "pilots in every slot"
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
