"""The base station as a whole: its parts, the rules that span them, and its upkeep."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from bs_server.errors import ConflictError, StorageError
from bs_server.logs import log_event
from bs_server.settings import Settings
from bs_server.station import jobs
from bs_server.station.cells import Cells
from bs_server.station.datasets import Datasets
from bs_server.station.models import Models, Store
from bs_server.station.precoding import Precoding
from bs_server.station.queues import Queues
from bs_server.station.terminals import Terminals
from bs_server.store.database import Database
from bs_server.store.folder import DataFolder
from common.errors import GmmFeedbackError
from common.protocol.messages import Model, ModelDescription

_FLUSH_SECONDS = 0.25  # So that `kill -9` loses well under a second of reports.
_REVIEW_SECONDS = 5.0  # Between looks at idle terminals, damaged files and drift.


class Station:
    """One data folder, open.

    Attributes:
        changing: held around every change but a report, from its checks to its write.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.folder = DataFolder(settings.data_dir)
        self._database = Database(self.folder.database_path, bool(self.folder.stored_files()))
        self.queues = Queues(settings)
        try:
            self.datasets = Datasets(settings, self.folder, self._database, self.queues.files)
            self.models = Models(
                settings,
                self.folder,
                self._database,
                self.datasets,
                self.queues.files,
                self._finish,
            )
            self.cells = Cells(self._database, self.models)
            self.terminals = Terminals(settings, self._database, self.models, self.cells)
        except (KeyError, TypeError, ValueError, ConflictError) as error:
            raise self._database.damaged("a record in it makes no sense") from error
        self.precoding = Precoding(self.models, self.terminals, self.queues)
        self.changing = asyncio.Lock()
        self._drifting: set[str] = set()

    async def _finish(self, model: Model, description: ModelDescription, store: Store) -> None:
        """Store a fitted model, and activate it in the cell that its fit asked for.

        Both are one write, so a crash leaves either a fit that runs again or a cell that serves.
        """
        async with self.changing:
            if (cell := model.request.cell) is None:
                return await store()
            try:
                await self.cells.switch(cell, model.id, description, store)
            except ConflictError as error:
                await store(error=f"it was not activated: {error}")
                log_event("not activated", logging.WARNING, model=model.id, error=str(error))
        return None

    async def _warm_up(self) -> None:
        try:
            await self.queues.slots.worker.run(jobs.warm_up)
            log_event("ready to schedule")
        except GmmFeedbackError as error:  # The first slot tries again, and shows any error.
            log_event("the scheduler did not warm up", logging.WARNING, error=str(error))

    async def delete_dataset(self, dataset: str) -> None:
        """Delete a dataset, unless a fit needs it."""
        for model in self.models.unfinished():
            if model.request.dataset == dataset:
                raise ConflictError(
                    f"dataset {dataset} is in use by the fit of model {model.id}; wait for it or "
                    "cancel it"
                )
        await self.datasets.delete(dataset)

    async def delete_model(self, model: str) -> None:
        """Delete a model, unless a cell or a terminal uses it."""
        for cell in self.cells.all.values():
            if cell.model == model:
                raise ConflictError(f"model {model} is in use by cell {cell.id}; activate another")
        if pinned := sum(terminal.model == model for terminal in self.terminals.all.values()):
            raise ConflictError(
                f"model {model} is in use by {pinned} terminal(s); wait until they move on or "
                "expire, or delete them"
            )
        for cell in self.cells.all.values():  # From here on, no report can move a terminal to it.
            cell.served = [served for served in cell.served if served != model]
        await self.terminals.flush(may_wait=True)
        await self.models.delete(model)

    async def delete_cell(self, name: str, with_terminals: bool) -> None:
        """Delete a cell, and if asked its terminals first. No running fit brings it back."""
        if with_terminals:
            await self.terminals.delete(*self.cells.get(name).members.values())
        await self.cells.delete(name)
        await self.models.release_cell(name)

    async def _review(self) -> None:
        async with self.changing:
            await self.terminals.expire()
        await self.models.verify_all()
        for cell in list(self.cells.all.values()):
            await asyncio.sleep(0)  # Let requests in between the cells.
            drift = cell.window.summary(self.settings.drift_threshold).drift
            if drift.state != "drifting":
                self._drifting.discard(cell.id)
            elif cell.id not in self._drifting:
                self._drifting.add(cell.id)
                log_event("cell drifting", logging.WARNING, cell=cell.id, distance=drift.distance)

    async def _save(self) -> None:
        await self._database.catch_up()
        await self.terminals.flush()

    async def _keep_up(self) -> None:
        """Flush reports and review the station, for as long as it runs."""
        last_review = time.monotonic()
        is_failing = False
        review_every = min(_REVIEW_SECONDS, self.settings.terminal_idle_seconds / 2)
        while True:
            await asyncio.sleep(_FLUSH_SECONDS)
            self.cells.sample_rates()
            try:
                await self._save()
                if time.monotonic() - last_review > review_every:
                    last_review = time.monotonic()
                    await self._review()
                is_failing = False
            except StorageError as error:
                if not is_failing:
                    log_event("reports are held in memory", logging.ERROR, error=str(error))
                is_failing = True

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Run fits and upkeep; afterwards save what is unsaved and let go of the folder."""
        await self.models.verify_all()
        self.models.resume()
        tasks = [asyncio.create_task(self._keep_up())]
        if self.settings.warm_start:
            tasks.append(asyncio.create_task(self._warm_up()))
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            try:
                await self._save()
            finally:
                await asyncio.gather(self.models.stop(), self.queues.stop())
                self._database.close()
                self.folder.close()
