"""Cells: movable names for models."""

import re
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy.dialects.sqlite import insert

from bs_server.credentials import new_secret
from bs_server.errors import ConflictError, NotFoundError
from bs_server.logs import log_event
from bs_server.station.drift import IndexWindow
from bs_server.station.models import Models
from bs_server.store import schema
from bs_server.store.database import Database
from common.errors import InvalidInputError
from common.protocol import messages

_RATE_SAMPLES = 12
_SLOT_SHOWN_SECONDS = 3


def check_cell_name(name: str) -> None:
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
        last_slot: the latest of them, and its time.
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
    last_slot: tuple[float, messages.Slot] | None = None
    history: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=_RATE_SAMPLES))

    @property
    def terminals(self) -> int:
        return len(self.members)

    def describe(self, drift_threshold: float) -> messages.Cell:
        use, expected, drift = self.window.summary(drift_threshold)
        now = time.monotonic()
        then, before = self.history[0] if self.history else (now, self.reports)
        doubts = [one.doubt for one in self.members.values() if one.doubt]
        is_scheduled = self.last_slot and now - self.last_slot[0] < _SLOT_SHOWN_SECONDS
        return messages.Cell(
            name=self.id,
            model=self.model,
            attach_key=self.attach_key,
            terminals=self.terminals,
            reports=self.reports,
            reports_per_second=(self.reports - before) / max(now - then, 0.25),
            index_use=use.tolist(),
            expected_index_use=expected.tolist(),
            drift=drift,
            last_slot=self.last_slot[1] if self.last_slot and is_scheduled else None,
            warnings=[f"{len(doubts)} terminal(s): {doubt}" for doubt in doubts[:1]],
        )


class Cells:
    """The cells of one data folder, by name, oldest first."""

    def __init__(self, database: Database, models: Models) -> None:
        self._database, self._models = database, models
        self.all = {
            row["id"]: Cell(**row, window=IndexWindow(models.description(row["model"])))
            for row in database.rows(schema.cells)
        }

    def get(self, name: str) -> Cell:
        if name not in self.all:
            raise NotFoundError(f"there is no cell {name!r}; create it with PUT /v1/cells/{{cell}}")
        return self.all[name]

    async def activate(self, name: str, model: str, rotate_key: bool) -> Cell:
        """Create a cell, or point it at another model. Attached terminals stay pinned."""
        new = (await self._models.load(model)).description
        cell = self.all.get(name) or Cell(name, time.time(), model, [], "", 0, IndexWindow(new))
        old = self._models.description(cell.model)
        if cell.terminals and (old.n_rx, old.n_tx) != (new.n_rx, new.n_tx):
            raise ConflictError(
                f"cell {name} has terminals with {old.n_rx} x {old.n_tx} channels, which cannot "
                f"move to a model for {new.n_rx} x {new.n_tx}; use another cell, or detach them"
            )
        served = [one for one in cell.served if one != model and one in self._models.all] + [model]
        key = cell.attach_key if cell.attach_key and not rotate_key else new_secret()
        changes = {"model": model, "served": served, "attach_key": key}
        row = insert(schema.cells).values(id=name, created=cell.created, reports=0, **changes)
        await self._database.write(row.on_conflict_do_update(["id"], set_=changes))
        if cell.model != model:
            cell.window = IndexWindow(new)
        cell.model, cell.served, cell.attach_key = model, served, key
        self.all[name] = cell
        log_event("model activated", cell=name, model=model)
        return cell

    async def delete(self, name: str) -> None:
        if count := self.get(name).terminals:
            raise ConflictError(
                f"cell {name} has {count} terminal(s); let them expire, or delete them with the "
                "cell by force=true"
            )
        await self._database.write(schema.cells.delete().where(schema.cells.c.id == name))
        del self.all[name]
        log_event("cell deleted", cell=name)

    def sample_rates(self) -> None:
        for cell in self.all.values():
            cell.history.append((time.monotonic(), cell.reports))
