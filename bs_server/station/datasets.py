"""Uploaded channel sets."""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import Any

from bs_server.errors import NotFoundError, ProcessDiedError
from bs_server.logs import log_event
from bs_server.settings import Settings
from bs_server.station import jobs
from bs_server.station.queues import FileQueue
from bs_server.store import schema
from bs_server.store.database import Database
from bs_server.store.folder import DataFolder, StoredFile, new_id, receive_file
from common.channels.reader import ReadOptions
from common.errors import ChannelFileError
from common.protocol.messages import Dataset


class Datasets:
    """The datasets of one data folder, by id, oldest first."""

    def __init__(
        self, settings: Settings, folder: DataFolder, database: Database, files: FileQueue
    ) -> None:
        self._settings = settings
        self._folder = folder
        self._database = database
        self._files = files
        self._checksums: dict[str, str] = {}
        self.all: dict[str, Dataset] = {}
        for row in database.rows(schema.datasets):
            self._remember(row)

    def _remember(self, row: dict[str, Any]) -> Dataset:
        self._checksums[row["id"]] = row["sha256"]
        narrowband = {"terminals": row["description"]["samples"]}  # Schema 0001 has no grids.
        self.all[row["id"]] = Dataset(id=row["id"], **narrowband | row["description"])
        return self.all[row["id"]]

    def get(self, dataset: str) -> Dataset:
        """Return a dataset, or refuse with a 404."""
        if dataset not in self.all:
            raise NotFoundError(f"there is no dataset {dataset!r}; GET /v1/datasets lists them")
        return self.all[dataset]

    def file(self, dataset: str) -> StoredFile:
        """Return the file that holds a dataset's grid."""
        return StoredFile(self._folder.dataset_path(self.get(dataset).id), self._checksums[dataset])

    async def add(
        self, chunks: AsyncIterator[bytes], options: ReadOptions, labels: dict[str, Any]
    ) -> Dataset:
        """Read an upload, and store it with `labels`: its name and any estimation SNR."""
        with self._files.place(), self._folder.staged() as upload, self._folder.staged() as staged:
            await receive_file(chunks, upload)
            try:
                reading, sha256 = await self._files.in_turn(
                    jobs.read_upload, upload, staged, options, self._settings.limits
                )
            except ProcessDiedError as error:
                raise ChannelFileError(
                    f"the file could not be read: {error}. It is damaged or too large for this "
                    "machine's memory; save it again, or with fewer samples"
                ) from error
            row = {
                "id": new_id(),
                "created": time.time(),
                "sha256": sha256,
                "description": reading | labels,
            }
            async with self._folder.placed(staged, self._folder.dataset_path(row["id"])):
                await self._database.write(schema.datasets.insert().values(row))
        log_event("dataset stored", dataset=row["id"], samples=reading["samples"])
        return self._remember(row)

    async def delete(self, dataset: str) -> None:
        """Delete a dataset's record, then its file."""
        path = self.file(dataset).path
        await self._database.write(
            schema.datasets.delete().where(schema.datasets.c.id == dataset), may_wait=True
        )
        del self.all[dataset], self._checksums[dataset]
        await asyncio.to_thread(path.unlink, missing_ok=True)
        log_event("dataset deleted", dataset=dataset)
