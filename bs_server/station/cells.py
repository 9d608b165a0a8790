"""Cells: movable names for models."""

import asyncio
import re
import time
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Executable
from sqlalchemy.dialects.sqlite import insert

from bs_server.credentials import new_secret
from bs_server.design.scheduling.state import CellState
from bs_server.errors import ConflictError, NotFoundError
from bs_server.logs import log_event
from bs_server.station.drift import IndexWindow
from bs_server.station.history import SlotHistory
from bs_server.station.models import Models
from bs_server.store import schema
from bs_server.store.database import Database
from common.errors import InvalidInputError
from common.protocol import messages

_RATE_SAMPLES = 12  # The report rate is that of the last three seconds, sampled at every flush.
_SHORTEST_RATE_SECONDS = 0.25
_SILENT_SECONDS = 30  # The scheduler's default `max_age`.


def check_cell_name(name: str) -> None:
    """Refuse a name that would not be safe in a path or on the page."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", name):
        raise InvalidInputError(
            f"{name[:80]!r} cannot name a cell; use up to 64 letters, digits, dots, dashes and "
            "underscores, starting with a letter or digit"
        )


@dataclass(eq=False)
class Cell:
    """A cell's state.

    Attributes:
        served: every model that the cell has had. Its terminals may download and use these.
        history: recent (time, reports), for the rate.
        members: its terminals, by id.
        slots: how many have been scheduled since the server started.
        last_slot: the latest of them.
        past: what the last of them served and cost.
        scheduling: held while a slot is chosen, since each builds on the one before.
        attached: how many terminals have joined since the server started, for their short names.
        state: what the scheduler has learned on the active model, since the server started.
    """

    id: str
    created: float
    model: str
    served: list[str]
    attach_key: str
    reports: int
    window: IndexWindow
    members: dict[str, Any] = field(default_factory=dict)
    slots: int = 0
    last_slot: messages.Slot | None = None
    past: SlotHistory = field(default_factory=SlotHistory)
    scheduling: asyncio.Lock = field(default_factory=asyncio.Lock)
    attached: int = 0
    state: CellState = field(default_factory=CellState)
    history: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=_RATE_SAMPLES))

    @property
    def terminals(self) -> int:
        """The number of attached terminals."""
        return len(self.members)

    def describe(self, drift_threshold: float) -> messages.Cell:
        """Describe the cell as it is now."""
        summary = self.window.summary(drift_threshold)
        now = time.monotonic()
        earlier_time, earlier_reports = self.history[0] if self.history else (now, self.reports)
        rate = (self.reports - earlier_reports) / max(now - earlier_time, _SHORTEST_RATE_SECONDS)

        doubts = [terminal.doubt for terminal in self.members.values() if terminal.doubt]
        heard_since = time.time() - _SILENT_SECONDS
        heard = [one for one in self.members.values() if one.last_seen > heard_since]
        return messages.Cell(
            name=self.id,
            model=self.model,
            attach_key=self.attach_key,
            terminals=self.terminals,
            reports=self.reports,
            reports_per_second=rate,
            index_use=summary.use.tolist(),
            expected_index_use=summary.expected_use.tolist(),
            drift=summary.drift,
            last_slot=self.last_slot if self.past.is_running else None,
            recent=self.past.summary(),
            silent_terminals=self.terminals - len(heard),
            is_idle=not any(one.reports for one in heard),
            warnings=[f"{len(doubts)} terminal(s): {doubts[0]}"] if doubts else [],
        )


class Cells:
    """The cells of one data folder, by name, oldest first."""

    def __init__(self, database: Database, models: Models) -> None:
        self._database = database
        self._models = models
        self.all = {
            row["id"]: Cell(**row, window=IndexWindow(models.description(row["model"])))
            for row in database.rows(schema.cells)
        }

    def get(self, name: str) -> Cell:
        """Return a cell, or refuse with a 404."""
        if name not in self.all:
            raise NotFoundError(f"there is no cell {name!r}; create it with PUT /v1/cells/{{cell}}")
        return self.all[name]

    async def activate(self, name: str, model: str, rotate_key: bool) -> Cell:
        """Create a cell, or point it at another model. Attached terminals stay pinned."""
        description = (await self._models.load(model)).description
        return await self.switch(name, model, description, self._database.write, rotate_key)

    async def switch(
        self,
        name: str,
        model: str,
        new: messages.ModelDescription,
        write: Callable[[Executable], Awaitable[None]],
        rotate_key: bool = False,
    ) -> Cell:
        """Do what `activate` does, for a model that `write` may store along with the cell."""
        cell = self.all.get(name) or Cell(
            name, time.time(), model, served=[], attach_key="", reports=0, window=IndexWindow(new)
        )
        if cell.terminals:
            old = self._models.description(cell.model)
            if (old.n_rx, old.n_tx) != (new.n_rx, new.n_tx):
                raise ConflictError(
                    f"cell {name} has terminals with {old.n_rx} x {old.n_tx} channels, which "
                    f"cannot move to a model for {new.n_rx} x {new.n_tx}; use another cell, or "
                    "detach them"
                )
        served = [
            earlier for earlier in cell.served if earlier != model and earlier in self._models.all
        ]
        served.append(model)
        key = cell.attach_key if cell.attach_key and not rotate_key else new_secret()
        changes = {"model": model, "served": served, "attach_key": key}
        row = insert(schema.cells).values(id=name, created=cell.created, reports=0, **changes)
        await write(row.on_conflict_do_update(["id"], set_=changes))
        if cell.model != model:
            cell.window = IndexWindow(new)
            cell.state = CellState()
            cell.past.start_anew()
        cell.model = model
        cell.served = served
        cell.attach_key = key
        self.all[name] = cell
        log_event("model activated", cell=name, model=model)
        return cell

    async def delete(self, name: str) -> None:
        """Delete a cell that has no terminals."""
        if count := self.get(name).terminals:
            raise ConflictError(
                f"cell {name} has {count} terminal(s); let them expire, or delete them with the "
                "cell by passing force=true"
            )
        await self._database.write(
            schema.cells.delete().where(schema.cells.c.id == name), may_wait=True
        )
        del self.all[name]
        log_event("cell deleted", cell=name)

    def sample_rates(self) -> None:
        """Note each cell's count of reports, for its rate."""
        for cell in self.all.values():
            cell.history.append((time.monotonic(), cell.reports))
