"""The JSON bodies of the HTTP interface."""

from typing import Annotated, ClassVar, Generic, Literal, TypeAlias, TypeVar

from pydantic import BaseModel, ConfigDict, Field, Strict

from common.link.names import SNR_LIMIT_DB, Link, Use

MOST_LEVELS = 16
"""The most SNRs that a base station's model has codebooks for."""
MOST_CANDIDATES = 256
"""The most terminals that compete for one slot, which bounds its cost."""
SLOT_DIGITS = 15
"""The most in a slot's number, so that JSON's numbers hold it exactly."""
_MOST_QUEUES = 4096
Item = TypeVar("Item")
Snr: TypeAlias = Annotated[float, Strict(), Field(ge=-SNR_LIMIT_DB, le=SNR_LIMIT_DB)]
Count: TypeAlias = Annotated[int, Strict(), Field(ge=1, le=2**20)]
Id: TypeAlias = Annotated[str, Field(max_length=64, pattern=r"^[\x20-\x7e]+$")]
Array: TypeAlias = Annotated[
    tuple[Count, ...], Field(min_length=2, max_length=3), Field(fail_fast=True)
]
Status: TypeAlias = Literal["queued", "fitting", "ready", "failed", "cancelled", "damaged"]
Matrix: TypeAlias = Annotated[
    list[Annotated[list[float], Field(fail_fast=True)]], Field(fail_fast=True)
]


class _Request(BaseModel):
    """A request's body. A route refuses more than `max_bytes` or `max_strings` unparsed."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    max_bytes: ClassVar[int] = 2**12
    max_strings: ClassVar[int] = 16


class Problem(BaseModel):
    """An error, as in RFC 9457. `detail` names the cause and the remedy."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str


class Page(BaseModel, Generic[Item]):
    """Part of a list, oldest first."""

    items: list[Item]
    total: int


class Dataset(BaseModel):
    """An uploaded channel set, and how its file was read."""

    id: str
    name: str | None
    samples: int = Field(description="terminals x slots x subbands")
    terminals: int
    slots: int = 1
    subbands: int = 1
    n_rx: int
    n_tx: int
    variable: str
    axes: str
    reading: str = Field("", description="The axes in words.")
    element_order: str | None = None
    array: tuple[int, ...] | None = Field(None, description="If given: the default of its fits.")
    eigenvectors: bool = Field(False, description="Whether the file holds eigenvectors.")
    generated: bool = Field(False, description="Whether `gmmfb generate` wrote the file.")
    normalize: str
    mean_power: float
    estimation_snr_db: float | None
    warnings: list[str]

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid's shape: (terminals, slots, subbands, n_rx, n_tx)."""
        return self.terminals, self.slots, self.subbands, self.n_rx, self.n_tx


class PilotMatrix(_Request):
    """A complex (n_tx, pilots) matrix, as rows. Its columns are scaled to unit norm."""

    real: Matrix
    imag: Matrix


class FitRequest(_Request):
    """What to fit, and on which dataset."""

    max_bytes: ClassVar[int] = 2**22
    max_strings: ClassVar[int] = 64

    dataset: Id
    scheme: Literal["gmm", "tuned"] = "gmm"
    bits: Count = 6
    pilots: Count | None = Field(None, description="By default 8, or n_tx if that is fewer.")
    snr_db: (
        Snr
        | Annotated[list[Snr], Field(min_length=1, max_length=MOST_LEVELS), Field(fail_fast=True)]
    ) = 0.0
    median_snr_db: Snr | None = Field(
        None, description="The median terminal's, in place of snr_db."
    )
    link: Link = Field("shannon", description="What the precoders are designed for.")
    array: Array | None = Field(None, description="[n_h, n_v] or [n_h, n_v, 2]; default a line.")
    element_order: Annotated[str, Field(max_length=8)] | None = Field(
        None, description="p, h and v, slowest first; by default the dataset's, or phv."
    )
    seed: Annotated[int, Strict(), Field(ge=0, lt=2**63)] = 0
    fixed_pilots: bool = Field(False, description="Keep the tuned scheme from learning pilots.")
    pilot_set: Literal["dft", "cell"] | None = Field(
        None, description="cell: the pilots are the strongest beams of the dataset."
    )
    pilot_split: Array | None = Field(None, description="DFT columns per axis.")
    pilot_columns: Literal["even", "first"] | None = None
    pilot_matrix: PilotMatrix | None = None
    rx_bits: Annotated[int, Strict()] | None = None
    refine: Use | None = Field(None, description="Also learn a refinement, for longer reports.")
    layers: Count | None = Field(None, description="That a refined report describes.")
    cell: Id | None = Field(None, description="A cell to activate the model in, once it is ready.")


class OperatingPoint(BaseModel):
    """What to expect at one SNR, measured on uplink channels that the codebook did not see."""

    snr_db: float
    expected_nse: float
    margin: float | None = Field(None, description="Half of expected_nse's 95% interval.")
    no_feedback_nse: float
    expected_throughput: float | None = Field(None, description="In bit/s/Hz, under the nr link.")
    index_use: list[float]


class Refining(BaseModel):
    """A model's refinement, and the errors that it left on held-out uplink channels."""

    use: Use
    layers: int = Field(description="Of every report; under the nr link, the most.")
    download_bytes: int
    fit_seconds: float
    report_bytes: list[int]
    errors: list[float] = Field(
        description="The share of a stack that each of report_bytes misses."
    )
    estimation_snr_db: list[float] = []
    estimation_errors: list[float] = Field(
        default=[],
        description="The share that a channel estimate misses at each estimation_snr_db.",
    )


class ModelDescription(BaseModel):
    """A fitted model in figures."""

    scheme: str
    link: Link = "shannon"
    bits: int
    pilots: int
    n_rx: int
    n_tx: int
    array: tuple[int, ...]
    element_order: str = "phv"
    subbands: int = Field(
        1, description="Of the training channels. An index works with any number."
    )
    dataset_name: str | None = None
    generated: bool = Field(
        default=False, description="Whether `gmmfb generate` made the channels."
    )
    training_terminals: int | None = None
    held_out_terminals: int | None = None
    training_samples: int
    held_out_samples: int
    download_bytes: int
    fit_seconds: float
    operating_points: list[OperatingPoint]
    median_snr_db: float | None = Field(
        default=None,
        description="Set if terminals are near and far, and each works at its own SNR.",
    )
    refinement: Refining | None = None
    warnings: list[str] = []


class Model(BaseModel):
    """A fit and, once it is ready, its result."""

    id: str
    created: float
    status: Status
    progress: float = Field(description="From 0 to 1.")
    error: str | None
    request: FitRequest
    description: ModelDescription | None


class Beams(BaseModel):
    """Each entry's array gain against azimuth."""

    snr_db: float
    azimuth_deg: list[float]
    gain_db: list[list[float]]


class Activation(_Request):
    """The model that a cell is to serve."""

    model: Id
    rotate_key: bool = Field(False, description="Replace the attach key.")


class Drift(BaseModel):
    """How far recent index use is from that of training, beyond what chance explains."""

    state: Literal["collecting", "steady", "drifting"]
    distance: float
    threshold: float
    reports: int


class Slot(BaseModel):
    """Whom a cell serves in one slot. Rates are in bit/s/Hz.

    `left_out` names the terminals that could not be considered, each with the reason.
    """

    terminals: list[str]
    layers: list[int]
    expected_rates: list[float]
    expected_sum_rate: float
    mcs: list[int] | None = Field(default=None, description="Of each terminal, under the nr link.")
    left_out: dict[str, str]


class PastSlot(BaseModel):
    """A slot that a cell has served. Rates are in bit/s/Hz."""

    number: int = Field(description="Counted from the server's start.")
    time: float
    model: str = ""
    terminals: list[str]
    names: list[str] = Field(description="The short names of `terminals`.")
    layers: list[int]
    expected_rates: list[float]
    feedback_bits: int | None = Field(
        description="What all terminals sent since the slot before; null after a pause."
    )


class RecentSlots(BaseModel):
    """Means over a cell's slots of the last `seconds`, under its present model."""

    slots: int
    seconds: float = 0
    expected_sum_rate: float
    delivered_sum_rate: float | None = Field(None, description="If blocks were acknowledged.")
    feedback_bits: float | None


class Cell(BaseModel):
    """A cell as it is now. Index use is that of recent reports on the active model."""

    name: str
    model: str
    attach_key: str
    terminals: int
    reports: int
    reports_per_second: float
    index_use: list[float]
    expected_index_use: list[float]
    drift: Drift
    last_slot: Slot | None = Field(None, description="If one was scheduled in the last seconds.")
    recent: RecentSlots | None = Field(None, description="Likewise.")
    silent_terminals: int = Field(0, description="Of `terminals`, those not heard from for 30 s.")
    is_idle: bool = Field(False, description="No report came in that time, so the drift is old.")
    warnings: list[str] = []


class AttachRequest(_Request):
    """A terminal's SNR, by default the lowest that the model was fitted for; and its reports."""

    snr_db: Snr | None = None
    differential: Annotated[bool, Strict()] = Field(
        default=False, description="Every body that is longer than the index is part of a chain."
    )


class SnrUpdate(_Request):
    """A terminal's new SNR."""

    snr_db: Snr


class Attachment(BaseModel):
    """A new terminal. Its token is shown this once."""

    id: str
    token: str
    model: str
    warnings: list[str] = []


class Terminal(BaseModel):
    """What the base station has recorded of a terminal."""

    id: str
    name: str = Field("", description="A short name within its cell, until the server restarts.")
    cell: str
    model: str
    snr_db: float
    index: int | None
    reports: int
    last_seen: float
    body: str | None = Field(None, description="The last report, in hexadecimal.")
    gain: int | None = None
    differential: bool = False
    chain_length: int = Field(0, description="The reports that its precoder is decoded from.")
    chain_check: str | None = Field(None, description="Their CRC-32, as in GMMFB-Chain.")
    warnings: list[str] = []


class JointRequest(_Request):
    """Terminals to serve at once."""

    max_bytes: ClassVar[int] = 2**14
    max_strings: ClassVar[int] = 128

    terminals: Annotated[list[Id], Field(min_length=1, max_length=64), Field(fail_fast=True)]
    method: Literal["wmmse", "rci"] | None = Field(None, description="By default wmmse.")


class ScheduleRequest(_Request):
    """How to choose the next slot's terminals."""

    max_bytes: ClassVar[int] = 2**20
    max_strings: ClassVar[int] = 16 + MOST_CANDIDATES + _MOST_QUEUES

    max_age: Annotated[float, Strict(), Field(gt=0)] = Field(
        default=30, description="Seconds after which a report is stale."
    )
    delay: Annotated[int, Strict(), Field(ge=0, le=1000)] = Field(
        default=0, description="How many slots old a report is when it arrives."
    )
    caution: Annotated[float, Strict(), Field(gt=0, le=1000)] = Field(
        default=1,
        description="A factor on the interference that a report's error is expected to cause.",
    )
    acks: Annotated[dict[Id, Annotated[bool, Strict()]], Field(max_length=MOST_CANDIDATES)] = Field(
        default={},
        description="Under the nr link: by terminal, whether it received its last block.",
    )
    slot: Annotated[int, Strict(), Field(ge=0, lt=10**SLOT_DIGITS)] | None = Field(
        default=None, description="Its number. A numbered report's age then follows from the two."
    )
    backlog: (
        Annotated[dict[Id, Annotated[float, Strict(), Field(ge=0)]], Field(max_length=_MOST_QUEUES)]
        | None
    ) = Field(
        default=None,
        description="By terminal, the bits that wait for it. Without it, all buffers are full.",
    )
    preview: bool = Field(default=False, description="Only look: do not count the slot as served.")
