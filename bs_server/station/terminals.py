"""Attached terminals and their feedback. A report touches only memory; `flush` writes it later."""

import itertools
import time
from dataclasses import dataclass
from typing import Any

from bs_server.credentials import digest, new_secret
from bs_server.design.model import nearest_level
from bs_server.errors import BusyError, ConflictError, NotFoundError
from bs_server.logs import log_event
from bs_server.settings import Settings
from bs_server.station.cells import Cell, Cells
from bs_server.station.models import Models
from bs_server.store import bulk, schema
from bs_server.store.database import Database
from bs_server.store.folder import new_id
from common.protocol import messages
from common.protocol.index import unpack_index

_REPORTED = ("model", "last_index", "reports", "last_seen")


@dataclass(eq=False, slots=True)
class Terminal:
    """A terminal's state. `last_index`, `bits` and `level` always belong to `model`."""

    id: str
    created: float
    cell: Cell
    model: str
    token_sha256: str
    snr_db: float
    last_index: int | None
    reports: int
    last_seen: float
    number: int
    bits: int = 0
    level: int = 0

    def describe(self) -> messages.Terminal:
        return messages.Terminal(
            id=self.id,
            cell=self.cell.id,
            model=self.model,
            snr_db=self.snr_db,
            index=self.last_index,
            reports=self.reports,
            last_seen=self.last_seen,
        )


class Terminals:
    """The terminals of all cells, by id, oldest first."""

    def __init__(
        self, settings: Settings, database: Database, models: Models, cells: Cells
    ) -> None:
        self._settings, self._database, self._models = settings, database, models
        self._started = time.time()
        self._numbers = itertools.count()
        self._unsaved: set[Terminal] = set()
        self.all: dict[str, Terminal] = {}
        self.by_digest: dict[str, Terminal] = {}
        for row in database.rows(schema.terminals):
            self._remember(row, cells.all[row["cell"]])

    def _remember(self, row: dict[str, Any], cell: Cell) -> Terminal:
        row["cell"] = cell
        terminal = Terminal(**row, number=next(self._numbers))
        self._pin(terminal, terminal.model)
        self.all[terminal.id] = self.by_digest[terminal.token_sha256] = terminal
        cell.terminals += 1
        return terminal

    def _pin(self, terminal: Terminal, model: str) -> None:
        description = self._models.description(model)
        levels = [point.snr_db for point in description.operating_points]
        terminal.model, terminal.bits = model, description.bits
        terminal.level = nearest_level(levels, terminal.snr_db)

    def get(self, terminal: str) -> Terminal:
        if terminal not in self.all:
            raise NotFoundError(f"there is no terminal {terminal!r}, or it expired; attach again")
        return self.all[terminal]

    async def attach(self, cell: Cell, snr_db: float | None) -> messages.Attachment:
        if len(self.all) >= self._settings.max_terminals:
            raise BusyError(
                f"{len(self.all)} terminals are attached, which is the limit; try later, or raise "
                "GMMFB_MAX_TERMINALS"
            )
        if snr_db is None:
            snr_db = self._models.description(cell.model).operating_points[0].snr_db
        token, now = new_secret(), time.time()
        row = {"id": new_id(), "created": now, "cell": cell.id, "model": cell.model}
        row |= {"token_sha256": digest(token), "snr_db": snr_db, "last_seen": now}
        row |= {"last_index": None, "reports": 0}
        await self._database.write(schema.terminals.insert().values(row))
        terminal = self._remember(row, cell)
        return messages.Attachment(id=terminal.id, token=token, model=terminal.model)

    def report(self, terminal: Terminal, body: bytes, model: str | None) -> None:
        """Record an index. If another of the cell's models encoded it, the terminal moves there.

        Moving with a report, not by a request of its own, leaves no moment at which the base
        station holds an index of one model and the codebook of another.
        """
        cell = terminal.cell
        if model is None or model == terminal.model:
            index = unpack_index(body, terminal.bits)
        elif model in cell.served and model in self._models.all:
            index = unpack_index(body, self._models.description(model).bits)
            self._pin(terminal, model)
        else:
            raise ConflictError(
                f"cell {cell.id} does not serve model {model[:64]!r}; download model {cell.model} "
                "and report with that"
            )
        terminal.last_index, terminal.last_seen = index, time.time()
        terminal.reports += 1
        cell.reports += 1
        if terminal.model == cell.model:
            cell.window.add(terminal.number, terminal.level, index)
        self._unsaved.add(terminal)

    async def set_snr(self, terminal: Terminal, snr_db: float) -> None:
        update = schema.terminals.update().where(schema.terminals.c.id == terminal.id)
        await self._database.write(update.values(snr_db=snr_db))
        terminal.snr_db, terminal.last_seen = snr_db, time.time()
        self._pin(terminal, terminal.model)

    async def flush(self) -> None:
        """Write the reports that came since the last flush."""
        changed, self._unsaved = self._unsaved, set()
        if not changed:
            return
        rows = [(t.id, t.model, t.last_index, t.reports, t.last_seen) for t in changed]
        counts = [(cell.id, cell.reports) for cell in {terminal.cell for terminal in changed}]
        try:
            await self._database.write_rows(
                bulk.updates(schema.terminals, _REPORTED, rows),
                bulk.updates(schema.cells, ["reports"], counts),
            )
        except BaseException:  # A full disk, or a shutdown, whose last flush takes these too.
            self._unsaved |= changed
            raise

    async def delete(self, *terminals: Terminal) -> None:
        await self._database.write_rows(bulk.deletions(schema.terminals, [t.id for t in terminals]))
        for terminal in terminals:
            del self.all[terminal.id], self.by_digest[terminal.token_sha256]
            terminal.cell.terminals -= 1

    async def expire(self) -> None:
        """Detach idle terminals. Time for which the server was down does not count."""
        cutoff = time.time() - self._settings.terminal_idle_seconds
        if self._started < cutoff and (
            idle := [t for t in self.all.values() if t.last_seen < cutoff]
        ):
            await self.delete(*idle)
            log_event("terminals expired", count=len(idle))
