"""Models, and the queue of fits that makes them."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, Protocol

from sqlalchemy import Executable

from bs_server.design.model import FeedbackModel
from bs_server.errors import (
    BusyError,
    ConflictError,
    DamagedError,
    NotFoundError,
    ProcessDiedError,
    StorageError,
)
from bs_server.logs import log_event
from bs_server.settings import Settings
from bs_server.station import jobs
from bs_server.station.datasets import Datasets
from bs_server.station.fit_requests import settings_for
from bs_server.station.processes import in_background
from bs_server.station.queues import FileQueue
from bs_server.store import schema
from bs_server.store.database import Database
from bs_server.store.folder import DataFolder, StoredFile, new_id, receive_file
from common.errors import GmmFeedbackError, InvalidInputError
from common.protocol.messages import FitRequest, Model, ModelDescription, Status

# How often, and after what pause, a fit is started again when its process is told to end.
_RESTARTS = 3
_RESTART_SECONDS = 1


class Store(Protocol):
    """Records a model as ready, in one transaction with any other statements."""

    async def __call__(self, *also: Executable, error: str | None = None) -> None:
        """Write the record, with an `error` that the ready model is to show."""


class Models:
    """The models of one data folder, by id, oldest first.

    On disk a fit stays `queued` until it ends, so one that a restart cuts off simply runs again.
    `finish` gets each fitted model, and must call its `Store`.
    Only memory knows a model as `damaged`, so restoring its file is all that it takes to mend it.
    """

    def __init__(
        self,
        settings: Settings,
        folder: DataFolder,
        database: Database,
        datasets: Datasets,
        files: FileQueue,
        finish: Callable[[Model, ModelDescription, Store], Awaitable[None]],
    ) -> None:
        self._settings = settings
        self._folder = folder
        self._database = database
        self._datasets = datasets
        self._files = files
        self._finish = finish
        self._slots = asyncio.Semaphore(settings.parallel_fits)
        self._fits: dict[str, asyncio.Task[None]] = {}
        self._ending = asyncio.Lock()
        self._checksums: dict[str, str] = {}
        self._stamps: dict[str, tuple[int, int] | None] = {}
        self.all: dict[str, Model] = {}
        for row in database.rows(schema.models):
            self._remember(row)

    def _remember(self, row: dict[str, Any]) -> Model:
        self._checksums[row["id"]] = row.pop("sha256", "")
        self.all[row["id"]] = Model(progress=1.0 if row["status"] == "ready" else 0.0, **row)
        return self.all[row["id"]]

    def unfinished(self) -> list[Model]:
        """Return the fits that are queued or running."""
        return [model for model in self.all.values() if model.status in ("queued", "fitting")]

    def get(self, model: str) -> Model:
        """Return a model's record, or refuse with a 404."""
        if model not in self.all:
            raise NotFoundError(f"there is no model {model!r}; GET /v1/models lists them")
        return self.all[model]

    def description(self, model: str) -> ModelDescription:
        """Return a model's description, or refuse with a 409 if it is not ready."""
        record = self.get(model)
        if record.description is None:
            remedy = "wait for it" if model in self._fits else "fit another"
            raise ConflictError(f"model {model} is {record.status}, not ready; {remedy}")
        return record.description

    def file(self, model: str) -> StoredFile:
        """Return the file of a model that is ready, without checking its content."""
        self.description(model)
        return StoredFile(self._folder.model_path(model), self._checksums[model])

    async def _verify(self, record: Model) -> None:
        """Compare a model's file with its checksum, unless it is untouched since the last time."""
        file = self.file(record.id)
        stamp = None
        with contextlib.suppress(OSError):
            status = file.path.stat()
            stamp = (status.st_size, status.st_mtime_ns)
        if self._stamps.get(record.id, ()) == stamp:
            return
        try:
            await asyncio.to_thread(file.verified)
            if record.status == "damaged":
                record.status = "ready"
                record.error = None
        except DamagedError as error:
            record.status = "damaged"
            record.error = str(error)
            log_event("model damaged", logging.ERROR, model=record.id, error=record.error)
        self._stamps[record.id] = stamp

    async def verify_all(self) -> None:
        """Mark each model as damaged or sound, by its file."""
        for record in list(self.all.values()):
            if record.description and record.id in self.all:
                await self._verify(record)

    async def sound_file(self, model: str) -> StoredFile:
        """Return the file of a model that is ready and not damaged."""
        record = self.get(model)
        await self._verify(record)
        if record.status == "damaged":
            raise DamagedError(record.error)
        return self.file(model)

    async def load(self, model: str) -> FeedbackModel:
        """Load a model that is ready and not damaged."""
        file = await self.sound_file(model)
        return jobs.loaded_models.get(file) or await asyncio.to_thread(jobs.load_model, file)

    async def adopt(self, chunks: AsyncIterator[bytes]) -> Model:
        """Store an uploaded model file under a new id."""
        model = new_id()
        with self._files.place(), self._folder.staged() as upload, self._folder.staged() as staged:
            await receive_file(chunks, upload)
            try:
                row = await self._files.in_turn(
                    jobs.import_model, upload, staged, model, self._settings
                )
            except ProcessDiedError as error:
                raise InvalidInputError(
                    f"the model could not be read: {error}; save it again"
                ) from error
            async with self._folder.placed(staged, self._folder.model_path(model)):
                await self._database.write(schema.models.insert().values(row))
        log_event("model imported", model=model)
        return self._remember(row)

    async def submit(self, request: FitRequest) -> Model:
        """Check a request, record it, and queue its fit."""
        settings_for(request, self._datasets.get(request.dataset), self._settings)
        if (waiting := len(self.unfinished())) >= self._settings.max_queued_fits:
            raise BusyError(
                f"{waiting} fits are already queued or running; wait for one, cancel one, or "
                "raise GMMFB_MAX_QUEUED_FITS"
            )
        row: dict[str, Any] = {
            "id": new_id(),
            "created": time.time(),
            "status": "queued",
            "request": request.model_dump(mode="json"),
            "error": None,
            "description": None,
        }
        await self._database.write(schema.models.insert().values(row))
        model = self._remember(row)
        self._schedule(model)
        return model

    def _schedule(self, model: Model) -> None:
        self._fits[model.id] = asyncio.create_task(self._run(model))
        self._fits[model.id].add_done_callback(lambda _: self._fits.pop(model.id))
        log_event("fit queued", model=model.id)

    async def _record(self, model: Model, status: Status, *also: Executable, **values: Any) -> None:
        update = schema.models.update().where(schema.models.c.id == model.id)
        await self._database.write(update.values(status=status, **values), *also)
        model.status = status
        log_event(f"fit {status}", model=model.id)

    async def _fit(self, model: Model) -> None:
        def show(share: float) -> None:
            # Only a model that is stored shows as complete.
            model.progress = max(model.progress, round(min(share, 0.99), 3))

        dataset = self._datasets.get(model.request.dataset)
        settings = settings_for(model.request, dataset, self._settings)
        origin = {"dataset_name": dataset.name, "generated": dataset.generated}
        with self._folder.staged() as staged:
            description, sha256 = await in_background(
                jobs.fit_model,
                self._datasets.file(dataset.id),
                settings,
                model.id,
                origin,
                staged,
                self._settings.scheduler,
                progress=show,
            )

            async def store(*also: Executable, error: str | None = None) -> None:
                stored = description.model_dump(mode="json")
                await self._record(
                    model, "ready", *also, description=stored, sha256=sha256, error=error
                )
                model.description = description
                model.error = error
                model.progress = 1
                self._checksums[model.id] = sha256

            async with self._ending, self._folder.placed(staged, self._folder.model_path(model.id)):
                await self._finish(model, description, store)
        for doubt in description.warnings:
            log_event("fit warning", logging.WARNING, model=model.id, warning=doubt)

    async def _fit_despite_signals(self, model: Model) -> None:
        """Fit, and start again if the process is told to end.

        Under systemd, SIGTERM goes to the server and its children at once, and a child ends first.
        """
        for _ in range(_RESTARTS):
            try:
                return await self._fit(model)
            except ProcessDiedError as error:
                if not error.was_asked_to:
                    raise
            await asyncio.sleep(_RESTART_SECONDS)
        return await self._fit(model)

    async def _run(self, model: Model) -> None:
        async with self._slots:
            model.status = "fitting"
            try:
                return await self._fit_despite_signals(model)
            except ProcessDiedError as error:
                reason = f"{error}, perhaps for lack of memory; fit again, or on fewer samples"
            except GmmFeedbackError as error:
                reason = str(error)
            async with self._ending:
                model.error = f"the fit failed: {reason}"
                log_event("fit error", logging.WARNING, model=model.id, error=model.error)
                try:
                    await self._record(model, "failed", error=model.error)
                except StorageError:
                    model.status = "failed"
        return None

    async def cancel(self, model: str) -> Model:
        """Stop a queued or running fit, and wait until its process is gone."""
        record = self.get(model)
        async with self._ending:
            if record.status not in ("queued", "fitting"):
                raise ConflictError(f"model {model} is already {record.status}; delete it instead")
            await self._record(record, "cancelled")
            fit = self._fits[model]
            fit.cancel()
        await asyncio.wait([fit])
        record.status = "cancelled"  # Its turn may have come while the record was being written.
        return record

    async def delete(self, model: str) -> None:
        """Delete a finished model's record, then its file."""
        if (record := self.get(model)).status in ("queued", "fitting"):
            raise ConflictError(f"model {model} is {record.status}; cancel its fit first")
        await self._database.write(
            schema.models.delete().where(schema.models.c.id == model), may_wait=True
        )
        del self.all[model]
        self._checksums.pop(model, None)
        self._stamps.pop(model, None)
        await asyncio.to_thread(self._folder.model_path(model).unlink, missing_ok=True)
        log_event("model deleted", model=model)

    async def release_cell(self, cell: str) -> None:
        """Let the unfinished fits that were meant for a cell end without being activated."""
        for model in [one for one in self.unfinished() if one.request.cell == cell]:
            model.request.cell = None
            update = schema.models.update().where(schema.models.c.id == model.id)
            request = model.request.model_dump(mode="json")
            await self._database.write(update.values(request=request), may_wait=True)
            log_event("not activated", logging.WARNING, model=model.id, error="its cell is gone")

    def resume(self) -> None:
        """Queue the fits that a restart cut off."""
        for model in self.unfinished():
            self._schedule(model)

    async def stop(self) -> None:
        """Stop all fits, leaving them queued on disk."""
        fits = list(self._fits.values())
        for fit in fits:
            fit.cancel()
        await asyncio.gather(*fits, return_exceptions=True)
