"""Cells on a running base station, which is left as it was found."""

import contextlib
import secrets
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeAlias

from bs_server.design.model import FeedbackModel
from bs_server.design.scheduling.reports import Schedule
from common.errors import GmmFeedbackError
from gmmfb.simulator.cells import Acks, Backlog
from gmmfb.simulator.messages import Message
from mt_client import Operator, Terminal
from mt_client.lean import LeanConnection

Options: TypeAlias = Callable[[int], dict[str, Any]]
"""Gives the further arguments of each `Terminal`, by its number."""
_RETRY_SECONDS = 10
_MAX_AGE_SECONDS = 10**6  # A simulation counts age in slots, however slow the machine.


class LiveCell:
    """A `Cell` of a base station, whose terminals report over HTTP.

    Args:
        station: where it is.
        name: of a cell that exists there.
        key: its attach key.
        caution: the scheduler's.
        options: those of its `Terminal`s.

    Attributes:
        terminals: those that are attached, by their numbers.
    """

    def __init__(
        self, station: "Station", name: str, key: str | None, caution: float, options: Options
    ) -> None:
        self._station = station
        self._name = name
        self._key = key
        self._caution = caution
        self._options = options
        self.terminals: dict[int, Terminal] = {}

    def attach(self, terminal: int, snr_db: float) -> None:
        """Take a terminal in."""
        self.terminals[terminal] = Terminal(
            self._station.connection, self._name, snr_db, self._key, **self._options(terminal)
        )

    def detach(self, terminal: int) -> None:
        """Let a terminal go."""
        self.terminals.pop(terminal).close()

    def report(self, message: Message, slot: int) -> None:
        """Send a message that was made in the slot of this number."""
        self.terminals[message.terminal].send(message.body, message.level, slot=slot)

    def rewind(self) -> None:
        """Do nothing: the service's terminals are never silent, and start with a fresh report."""

    def schedule(self, slot: int, acks: Acks, backlog: Backlog) -> Schedule:
        """Ask for a slot."""
        ids = {number: terminal.id for number, terminal in self.terminals.items()}
        settings: dict[str, Any] = {"slot": slot, "caution": self._caution}
        if acks:
            settings["acks"] = {ids[number]: ack for number, ack in acks.items() if number in ids}
        if backlog is not None:
            settings["backlog"] = {name: backlog.get(number, 0) for number, name in ids.items()}
        answer = self._station.operator.schedule(self._name, max_age=_MAX_AGE_SECONDS, **settings)
        numbers = {name: number for number, name in ids.items()}
        return Schedule(
            [numbers[name] for name in answer["terminals"]],
            answer["precoders"],
            answer["layers"],
            answer["expected_rates"],
            answer.get("mcs"),
        )

    def close(self) -> None:
        """Let all terminals go."""
        for terminal in list(self.terminals):
            self.detach(terminal)


class Station(contextlib.ExitStack):
    """The connections to a base station. Leaving it removes all that was made through it."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self.operator = self.enter_context(Operator(url))
        self.connection = self.enter_context(
            contextlib.closing(LeanConnection(url, _RETRY_SECONDS))
        )
        # What a request makes is known only from its answer. So it runs where Ctrl-C cannot end it.
        self._sheltered = self.enter_context(ThreadPoolExecutor(1))

    def _remove(self, kind: Any, made: Future[dict[str, Any]], key: str) -> None:
        with contextlib.suppress(GmmFeedbackError):  # It was never made, or the server has gone.
            self.operator.delete(kind, made.result()[key], force=kind == "cells")

    def import_model(self, model: FeedbackModel) -> str:
        """Import a model for as long as the station is open, and return its id."""
        path = Path(self.enter_context(tempfile.TemporaryDirectory())) / "model.npz"
        model.save(path)
        imported = self._sheltered.submit(self.operator.import_model, path)
        self.callback(self._remove, "models", imported, "id")
        return imported.result()["id"]

    @contextlib.contextmanager
    def new_cell(self, model: str, caution: float, options: Options) -> Iterator[LiveCell]:
        """Open a cell of an imported model."""
        name = f"simulation-{secrets.token_hex(4)}"
        made = self._sheltered.submit(self.operator.activate, name, model)
        try:
            yield LiveCell(self, name, made.result()["attach_key"], caution, options)
        finally:
            self._remove("cells", made, "name")
