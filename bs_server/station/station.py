"""The base station as a whole: its parts, the rules that span them, and its upkeep."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from bs_server.errors import ConflictError, StorageError
from bs_server.logs import log_event
from bs_server.settings import Settings
from bs_server.station import jobs
from bs_server.station.cells import Cells
from bs_server.station.datasets import Datasets
from bs_server.station.models import Models
from bs_server.station.processes import Background, Worker
from bs_server.station.terminals import Terminals
from bs_server.store.database import Database
from bs_server.store.folder import DataFolder
from common.errors import InvalidInputError
from common.protocol.messages import JointRequest

_FLUSH_SECONDS = 0.25
_REVIEW_SECONDS = 5.0


class Station:
    """One data folder, open.

    Attributes:
        changing: held around every change but a report, from its checks to its write.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.folder = DataFolder(settings.data_dir)
        self._database = Database(self.folder.root / "station.sqlite")
        self.background = Background()
        self.datasets = Datasets(settings, self.folder, self._database, self.background)
        self.models = Models(settings, self.folder, self._database, self.datasets, self.background)
        self.cells = Cells(self._database, self.models)
        self.terminals = Terminals(settings, self._database, self.models, self.cells)
        self.changing = asyncio.Lock()
        self._designer = Worker()
        self._drifting: set[str] = set()

    async def delete_dataset(self, dataset: str) -> None:
        for model in self.models.unfinished():
            if model.request.dataset == dataset:
                raise ConflictError(
                    f"dataset {dataset} is in use by the fit of model {model.id}; wait for it or "
                    "cancel it"
                )
        await self.datasets.delete(dataset)

    async def delete_model(self, model: str) -> None:
        for cell in self.cells.all.values():
            if cell.model == model:
                raise ConflictError(f"model {model} is in use by cell {cell.id}; activate another")
        if pinned := sum(terminal.model == model for terminal in self.terminals.all.values()):
            raise ConflictError(
                f"model {model} is in use by {pinned} terminal(s); wait until they move on or "
                "expire, or delete them"
            )
        for cell in self.cells.all.values():  # From here on, no report can move a terminal to it.
            cell.served = [one for one in cell.served if one != model]
        await self.terminals.flush()
        await self.models.delete(model)

    async def joint_precoders(self, name: str, request: JointRequest) -> tuple[bytes, float]:
        """Precoders as msgpack, and their expected sum rate."""
        cell = self.cells.get(name)
        twice, count = Counter(request.terminals).most_common(1)[0]
        if count > 1:
            raise InvalidInputError(f"terminal {twice} is listed twice; list each terminal once")
        terminals = [self.terminals.get(terminal) for terminal in request.terminals]
        indices = []
        for terminal in terminals:
            if terminal.cell is not cell:
                raise ConflictError(f"terminal {terminal.id} is in another cell; leave it out")
            if terminal.last_index is None:
                raise ConflictError(
                    f"terminal {terminal.id} has not reported yet; wait for it or leave it out"
                )
            if terminal.model != cell.model:
                raise ConflictError(
                    f"terminal {terminal.id} is on another model ({terminal.model}) than the cell "
                    f"({cell.model}); wait until it moves over or leave it out"
                )
            indices.append(terminal.last_index)
        snr_db = [terminal.snr_db for terminal in terminals]
        file, method = self.models.file(cell.model), request.method or "wmmse"
        return await self._designer.run(jobs.design_jointly, file, indices, snr_db, method)

    async def _review(self) -> None:
        async with self.changing:
            await self.terminals.expire()
        for cell in self.cells.all.values():
            drift = cell.window.summary(self.settings.drift_threshold)[2]
            if drift.state != "drifting":
                self._drifting.discard(cell.id)
            elif cell.id not in self._drifting:
                self._drifting.add(cell.id)
                log_event("cell drifting", logging.WARNING, cell=cell.id, distance=drift.distance)

    async def _keep_up(self) -> None:
        reviewed, failing = time.monotonic(), False
        review_every = min(_REVIEW_SECONDS, self.settings.terminal_idle_seconds / 2)
        while True:
            self.background.give_way(bool(self.terminals.all))
            await asyncio.sleep(_FLUSH_SECONDS)
            self.cells.sample_rates()
            try:
                await self.terminals.flush()
                if time.monotonic() - reviewed > review_every:
                    reviewed = time.monotonic()
                    await self._review()
                failing = False
            except StorageError as error:
                if not failing:
                    log_event("reports are held in memory", logging.ERROR, error=str(error))
                failing = True

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Run fits and upkeep; afterwards save what is unsaved and let go of the folder."""
        self.models.resume()
        upkeep = asyncio.create_task(self._keep_up())
        try:
            yield
        finally:
            upkeep.cancel()
            try:
                await self.terminals.flush()
            finally:
                await asyncio.gather(self.models.stop(), self._designer.stop())
                self._database.close()
                self.folder.close()
