"""`gmmfb check`: verify a data folder, clear its orphans, and rebuild what the files allow.

Nothing is deleted. What has no place goes to `lost+found/`, a damaged database included.
"""

import asyncio
import contextlib
import json
import re
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import JSON, Table

from bs_server.design.model import FeedbackModel
from bs_server.errors import DamagedError, StationError
from bs_server.station.jobs import ready_row
from bs_server.store import schema
from bs_server.store.database import Database
from bs_server.store.folder import DataFolder, StoredFile, checksum, new_id
from common.channels.grids import as_grid, folded
from common.channels.reader import ChannelSet
from common.errors import GmmFeedbackError
from common.protocol.messages import Dataset, Model

Row = dict[str, Any]
_TABLES = (schema.datasets, schema.models, schema.cells, schema.terminals)


@dataclass
class Findings:
    """What was mended, or would be; what only a backup can mend; and how many records there are."""

    repairs: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    records: dict[str, int] = field(default_factory=dict)


def _salvaged(path: Path, table: Table) -> Iterator[Row]:
    """The rows that can still be read, from both ends of the table."""
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.row_factory = sqlite3.Row
        for direction in ("ASC", "DESC"):
            with contextlib.suppress(sqlite3.Error, ValueError):
                for row in connection.execute(
                    f"SELECT * FROM {table.name} ORDER BY rowid {direction}"
                ):
                    with contextlib.suppress(KeyError, TypeError, ValueError):
                        yield {
                            name: _decoded(table, name, value) for name, value in dict(row).items()
                        }


def _decoded(table: Table, column: str, value: Any) -> Any:
    return json.loads(value) if value and isinstance(table.c[column].type, JSON) else value


def _makes_sense(table: Table, row: Row, kept: dict[str, dict[str, Row]]) -> bool:
    try:
        if table is schema.datasets:
            Dataset(id=row["id"], **{"terminals": 1} | row["description"])
        elif table is schema.models:
            Model(progress=0, **row)
        else:
            has_cell = table is schema.cells or row["cell"] in kept["cells"]
            if not (has_cell and kept["models"][row["model"]]["description"]):
                return False
    except (KeyError, TypeError, ValueError):
        return False
    return all(row.get(column.name) is not None for column in table.c if not column.nullable)


def _row_from_file(path: Path) -> Row | None:
    """The record that a whole dataset or model would have had."""
    with contextlib.suppress(GmmFeedbackError, OSError, ValueError, EOFError):
        if path.parent.name == "models" and path.suffix == ".npz":
            model = FeedbackModel.load(path)
            return ready_row(model, path) if model.gmm.model == path.stem else None
        if path.parent.name == "datasets" and re.fullmatch(r"[0-9a-f]{16}\.npy", path.name):
            grid = as_grid(np.load(path))
            lost = ("its record was rebuilt: the name, the power and any estimation SNR are lost",)
            found = ChannelSet(
                folded(grid), "array", "sample,time,subcarrier,mt,bs", "dataset", 1, lost, grid
            )
            description = found.describe() | {"name": None, "estimation_snr_db": None}
            return {
                "id": path.stem,
                "created": time.time(),
                "description": description,
                "sha256": checksum(path),
            }
    return None


def _set_aside(folder: DataFolder, path: Path) -> None:
    (aside := folder.root / "lost+found").mkdir(mode=0o700, exist_ok=True)
    path.replace(aside / f"{new_id()}-{path.name}")


def _read_records(
    folder: DataFolder, findings: Findings, repair: bool
) -> tuple[dict[str, dict[str, Row]], bool]:
    """Each table's sound rows by id, and whether the database is all sound."""
    path, is_sound = folder.database_path, True
    with tempfile.TemporaryDirectory() as scratch:  # Opening migrates, so a copy is opened.
        for part in path.parent.glob(f"{path.name}*"):
            shutil.copy(part, scratch)
        copy = Path(scratch) / path.name
        try:
            with contextlib.closing(Database(copy, bool(folder.stored_files()))) as database:
                rows = [database.rows(table) for table in _TABLES]
        except DamagedError:
            findings.repairs.append(f"{path.name} is gone or damaged: rebuilt from what is left")
            rows, is_sound = [list(_salvaged(copy, table)) for table in _TABLES], False
    kept: dict[str, dict[str, Row]] = {}
    for table, found in zip(_TABLES, rows, strict=True):
        kept[table.name] = own = {}
        for row in {row.get("id"): row for row in found}.values():
            if _makes_sense(table, row, kept):
                own[row["id"]] = row
            else:
                findings.repairs.append(
                    f"{table.name}/{row.get('id')}: dropped its unusable record"
                )
                is_sound = False
        # A file outlives its record in a crash, too; a dataset is then one that nobody was told of.
        for file in (one for one in folder.stored_files() if one.parent.name == table.name):
            if file.stem in own and own[file.stem]["sha256"] and file.suffix in (".npy", ".npz"):
                continue
            wanted = file.stem not in own and (table is schema.models or not is_sound)
            if wanted and (rebuilt := _row_from_file(file)):
                own[file.stem], is_sound = rebuilt, False
                findings.repairs.append(f"{table.name}/{file.name}: rebuilt its record")
            else:
                findings.repairs.append(f"{table.name}/{file.name}: an orphan, moved to lost+found")
                if repair:
                    _set_aside(folder, file)
    return kept, is_sound


def _rewrite(folder: DataFolder, records: dict[str, dict[str, Row]]) -> None:
    with folder.staged() as staged:
        with contextlib.closing(Database(staged)) as database:
            inserts = (
                table.insert().values(row)
                for table in _TABLES
                for row in records[table.name].values()
            )
            asyncio.run(database.write(*inserts))
        for part in folder.root.glob(f"{folder.database_path.name}*"):
            _set_aside(folder, part)
        staged.replace(folder.database_path)


def check_folder(root: Path, repair: bool) -> Findings:
    """Check the folder of a stopped server. Without `repair`, no record or stored file changes."""
    if not any((root / name).exists() for name in ("station.sqlite", "models", "datasets")):
        raise StationError(f"{root} is not a base station's data folder; give that as --data-dir")
    findings = Findings()
    with contextlib.closing(DataFolder(root)) as folder:
        records, is_sound = _read_records(folder, findings, repair)
        for name, place in (("datasets", folder.dataset_path), ("models", folder.model_path)):
            for row in (row for row in records[name].values() if row["sha256"]):
                try:
                    StoredFile(place(row["id"]), row["sha256"]).verified()
                except DamagedError as error:
                    findings.faults.append(str(error))
        if repair and not is_sound:
            _rewrite(folder, records)
    findings.records = {name: len(rows) for name, rows in records.items()}
    return findings
