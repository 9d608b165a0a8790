"""Attached terminals and their feedback. A report touches only memory; `flush` writes it later."""

import time
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

from bs_server.credentials import digest, new_secret
from bs_server.design.model import AnyReport, nearest_level
from bs_server.design.scheduling.reports import Report
from bs_server.errors import BusyError, ConflictError, NotFoundError
from bs_server.logs import log_event
from bs_server.settings import Settings
from bs_server.station.cells import Cell, Cells
from bs_server.station.models import Models
from bs_server.store import bulk, schema
from bs_server.store.database import Database
from bs_server.store.folder import new_id
from common.mimo.pilots import doubt_about_snr
from common.protocol import messages
from common.protocol.chain import Chain
from common.protocol.index import GAIN_BITS, pack_index, split_report

_TOKEN_LENGTH = 48  # That of `new_secret`.
# The columns that a report changes.
_REPORTED = (
    "model",
    "last_index",
    "last_further",
    "last_gain",
    "last_chain",
    "reports",
    "last_seen",
    "reported_at",
)
_BROKEN_CHAIN = (
    "its chain of differential reports is broken, so it is served from its last good report or its "
    "index; it must send a fresh report"
)
_LATE_REPORT = (
    "its last report was older than the one that is held, and was ignored; if it has restarted, "
    "its next one will be taken"
)
_REORDERED_SLOTS = 8  # Late reports that lie no further back are no sign of a restart.


class _Late(NamedTuple):
    """A report that was ignored: its slot's number, and the chain that it would have started."""

    slot: int | None
    chain: Chain | None


@dataclass(eq=False, slots=True)
class Terminal:
    """A terminal's state. Its last report, and all that follows from its SNR, belong to `model`.

    Attributes:
        last_further: the bytes after its last index, if it sent any.
        differential: its longer reports are parts of a chain.
        chain: the reports that it is served from, if its last one was a differential one.
        number: counts its cell's terminals from 1, in the order in which they came.
        bits, refinable: of its model, kept here so that a report needs no look-up.
        level: the position of its codebook among the model's SNRs.
        doubt: a warning about its SNR, if that is far from the model's.
        reported_at: the time of the report that it is served from.
        reported_in: its cell's slot at that time.
        slot: the number of the slot that this report was made in, if it gave one.
        late: its last report, if that came too late.
    """

    id: str
    created: float
    cell: Cell
    model: str
    token_sha256: str
    snr_db: float
    last_index: int | None
    last_further: bytes | None
    last_gain: int | None
    reports: int
    last_seen: float
    differential: bool
    number: int
    chain: Chain | None = None
    bits: int = 0
    refinable: bool = False
    level: int = 0
    doubt: str | None = None
    reported_at: float = 0
    reported_in: int = 0
    slot: int | None = None
    late: _Late | None = None

    @property
    def name(self) -> str:
        """Its short name within its cell."""
        return f"T{self.number}"

    @property
    def body(self) -> bytes | None:
        """Its last report as it was sent, or None before the first."""
        if self.last_index is None:
            return None
        return pack_index(self.last_index, self.bits) + (self.last_further or b"")

    @property
    def last_chain(self) -> bytes | None:
        """Its chain, as it is stored."""
        return None if self.chain is None else self.chain.record

    @property
    def readable(self) -> AnyReport | None:
        """What it is served from: its chain, or else its last report; None before the first."""
        if self.chain is None:
            return self.body
        return self.chain if self.chain.record else self.last_index

    @property
    def warnings(self) -> list[str]:
        """Its `doubt`, and those about its chain."""
        warnings = [self.doubt] if self.doubt else []
        if self.chain is not None and not self.chain.is_open:
            warnings.append(_BROKEN_CHAIN)
        if self.late is not None:
            warnings.append(_LATE_REPORT)
        return warnings

    def is_late(self, body: bytes, bits: int, slot: int | None, is_of_chain: bool) -> bool:
        """Tell whether a report is older than the one that is held.

        Its slot's number tells that, or else its number in a chain. A terminal that has restarted
        also lies behind. But it counts on from there, so only its first report is taken for late.
        """
        late_slot, late_chain = self.late or (None, None)
        if slot is not None and self.slot is not None and slot != self.slot:
            is_far_back = slot < self.slot - _REORDERED_SLOTS
            counts_on = late_slot is not None and late_slot < slot and (is_far_back or is_of_chain)
            return slot < self.slot and not counts_on
        if self.chain is None or not is_of_chain:
            return False
        return self.chain.is_ahead_of(body, bits, late_chain.number if late_chain else None)

    def chain_after(self, body: bytes) -> Chain:
        """Return its chain after a report. One that builds on a late report shows a restart."""
        chain = (self.chain or Chain(self.bits)).after(body)
        late = self.late and self.late.chain
        if not chain.is_open and late and (restarted := late.after(body)).is_open:
            return restarted
        return chain

    def age(self, slot: int | None, delay: int) -> int:
        """Return how many slots old its report is.

        If both the report and the `slot` to be served have numbers, it follows from those.
        Otherwise the report was `delay` slots old when it came.
        """
        if slot is None or self.slot is None:
            return delay + self.cell.slots - self.reported_in
        return max(slot - self.slot, 0)

    def last_report(self, age: int) -> Report:
        """Return its last report, `age` slots old. It must have sent one."""
        assert self.readable is not None
        return Report(self.readable, self.snr_db, self.last_gain, age)

    def describe(self) -> messages.Terminal:
        """Describe the terminal as it is now."""
        return messages.Terminal(
            id=self.id,
            name=self.name,
            cell=self.cell.id,
            model=self.model,
            snr_db=self.snr_db,
            index=self.last_index,
            reports=self.reports,
            last_seen=self.last_seen,
            body=None if self.body is None else self.body.hex(),
            gain=self.last_gain,
            differential=self.differential,
            chain_length=self.chain.length if self.chain else 0,
            chain_check=self.chain.check if self.chain and self.chain.record else None,
            warnings=self.warnings,
        )


class Terminals:
    """The terminals of all cells, by id, oldest first."""

    def __init__(
        self, settings: Settings, database: Database, models: Models, cells: Cells
    ) -> None:
        self._settings = settings
        self._database = database
        self._models = models
        self._started = time.time()

        self._unsaved: set[Terminal] = set()
        self.all: dict[str, Terminal] = {}
        self.by_digest: dict[str, Terminal] = {}
        for row in database.rows(schema.terminals):
            self._remember(row, cells.all[row["cell"]])

    def _remember(self, row: dict[str, Any], cell: Cell) -> Terminal:
        row["cell"] = cell
        record = row.pop("last_chain", None)
        cell.attached += 1
        terminal = Terminal(**row, number=cell.attached)
        self._pin(terminal, terminal.model)
        if record is not None:
            terminal.chain = Chain.restored(terminal.bits, record)
        self.all[terminal.id] = self.by_digest[terminal.token_sha256] = terminal
        cell.members[terminal.id] = terminal
        return terminal

    def _pin(self, terminal: Terminal, model: str) -> None:
        """Tie a terminal to a model, with all that follows from that and its SNR."""
        description = self._models.description(model)
        levels = [point.snr_db for point in description.operating_points]
        terminal.model = model
        terminal.bits = description.bits
        terminal.refinable = description.refinement is not None
        terminal.level = nearest_level(levels, terminal.snr_db)
        terminal.doubt = doubt_about_snr(terminal.snr_db, levels)

    def get(self, terminal: str) -> Terminal:
        """Return a terminal, or refuse with a 404."""
        if terminal not in self.all:
            raise NotFoundError(f"there is no terminal {terminal!r}, or it expired; attach again")
        return self.all[terminal]

    async def attach(
        self, cell: Cell, request: messages.AttachRequest, key: str | None
    ) -> messages.Attachment:
        """Attach a terminal, or find the one that came with this idempotency `key` before."""
        token = digest(f"{cell.attach_key} {key}")[:_TOKEN_LENGTH] if key else new_secret()
        terminal = self.by_digest.get(digest(token)) or await self._add(cell, request, token)
        return messages.Attachment(
            id=terminal.id, token=token, model=terminal.model, warnings=terminal.warnings
        )

    async def _add(self, cell: Cell, request: messages.AttachRequest, token: str) -> Terminal:
        if len(self.all) >= self._settings.max_terminals:
            raise BusyError(
                f"{len(self.all)} terminals are attached, which is the limit; try later, or raise "
                "GMMFB_MAX_TERMINALS"
            )
        snr_db = request.snr_db
        if snr_db is None:
            snr_db = self._models.description(cell.model).operating_points[0].snr_db
        now = time.time()
        row = {
            "id": new_id(),
            "created": now,
            "cell": cell.id,
            "model": cell.model,
            "token_sha256": digest(token),
            "snr_db": snr_db,
            "last_seen": now,
            "reported_at": now,
            "last_index": None,
            "last_further": None,
            "last_gain": None,
            "reports": 0,
            "differential": request.differential,
        }
        await self._database.write(schema.terminals.insert().values(row))
        return self._remember(row, cell)

    def report(
        self,
        terminal: Terminal,
        sent: bytes | int,
        gain: int | None,
        model: str | None,
        slot: int | None = None,
    ) -> None:
        """Record a body or a bare index. If another of the cell's models encoded it, move there.

        Moving with a report, not by a request of its own, leaves no moment at which the base
        station holds an index of one model and the codebook of another.
        """
        cell = terminal.cell
        moves = model is not None and model != terminal.model
        if not moves:
            bits = terminal.bits
            refinable = terminal.refinable
        elif model in cell.served and model in self._models.all:
            description = self._models.description(model)
            bits = description.bits
            refinable = description.refinement is not None
        else:
            raise ConflictError(
                f"cell {cell.id} does not serve model {str(model)[:64]!r}; download model "
                f"{cell.model} and report with that"
            )
        body = pack_index(sent, bits) if isinstance(sent, int) else sent
        index, further = split_report(body, bits, refinable)
        is_of_chain = bool(further) and terminal.differential
        # A chain belongs to one model, and a plain report ends it.
        chain = Chain(bits).after(body) if is_of_chain else None
        if terminal.is_late(body, bits, slot, is_of_chain):
            terminal.late = _Late(slot, chain.closed() if chain is not None and moves else chain)
            terminal.last_seen = time.time()
            return
        if is_of_chain and not moves:
            chain = terminal.chain_after(body)

        if moves:
            self._pin(terminal, str(model))
        terminal.chain = chain
        terminal.late = None
        terminal.last_index = index
        terminal.last_further = further or None
        terminal.last_gain = gain
        terminal.last_seen = time.time()
        # The last good report of a broken chain goes on ageing.
        if chain is None or chain.is_open or not chain.record:
            terminal.reported_at = terminal.last_seen
            terminal.reported_in = cell.slots
            terminal.slot = slot
        terminal.reports += 1
        cell.reports += 1
        gain_bits = 0 if gain is None else GAIN_BITS
        cell.past.feedback_bits += (8 * len(body) if further else bits) + gain_bits
        if terminal.model == cell.model:
            cell.window.add(terminal.number, terminal.level, index)
        self._unsaved.add(terminal)

    async def set_snr(self, terminal: Terminal, snr_db: float) -> None:
        """Record a terminal's new SNR, and move it to the nearest codebook."""
        update = schema.terminals.update().where(schema.terminals.c.id == terminal.id)
        await self._database.write(update.values(snr_db=snr_db))
        terminal.snr_db = snr_db
        terminal.last_seen = time.time()
        self._pin(terminal, terminal.model)

    async def flush(self, may_wait: bool = False) -> None:
        """Write the reports that came since the last flush."""
        changed = self._unsaved
        self._unsaved = set()
        if not changed:
            return
        rows = list(map(attrgetter("id", *_REPORTED), changed))
        counts = [(cell.id, cell.reports) for cell in {terminal.cell for terminal in changed}]
        try:
            await self._database.write_rows(
                bulk.updates(schema.terminals, _REPORTED, rows),
                bulk.updates(schema.cells, ["reports"], counts),
                may_wait=may_wait,
            )
        except BaseException:  # A full disk, or a shutdown, whose last flush takes these too.
            self._unsaved |= changed
            raise

    async def delete(self, *terminals: Terminal) -> None:
        """Detach terminals."""
        await self._database.write_rows(
            bulk.deletions(schema.terminals, [terminal.id for terminal in terminals]), may_wait=True
        )
        for terminal in terminals:
            del self.all[terminal.id], self.by_digest[terminal.token_sha256]
            del terminal.cell.members[terminal.id]

    async def expire(self) -> None:
        """Detach idle terminals. Time for which the server was down does not count."""
        cutoff = time.time() - self._settings.terminal_idle_seconds
        if self._started >= cutoff:
            return
        if idle := [terminal for terminal in self.all.values() if terminal.last_seen < cutoff]:
            await self.delete(*idle)
            log_event("terminals expired", count=len(idle))
