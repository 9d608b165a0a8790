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
Records = dict[str, dict[str, Row]]
"""Rows by their table's name, then by their id."""
_TABLES = (schema.datasets, schema.models, schema.cells, schema.terminals)


@dataclass
class Findings:
    """What was mended, or would be; what only a backup can mend; and how many records there are."""

    repairs: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    records: dict[str, int] = field(default_factory=dict)


def _salvaged(path: Path, table: Table) -> Iterator[Row]:
    """Yield the rows that can still be read, from both ends of the table."""
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.row_factory = sqlite3.Row
        for direction in ("ASC", "DESC"):
            query = f"SELECT * FROM {table.name} ORDER BY rowid {direction}"
            with contextlib.suppress(sqlite3.Error, ValueError):
                for row in connection.execute(query):
                    with contextlib.suppress(KeyError, TypeError, ValueError):
                        yield {
                            name: _decoded(table, name, value) for name, value in dict(row).items()
                        }


def _decoded(table: Table, column: str, value: Any) -> Any:
    return json.loads(value) if value and isinstance(table.c[column].type, JSON) else value


def _makes_sense(table: Table, row: Row, kept: Records) -> bool:
    """Tell whether a row is complete, and refers only to records that are `kept`."""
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
            lost = "its record was rebuilt: the name, the power and any estimation SNR are lost"
            found = ChannelSet(
                channels=folded(grid),
                variable="array",
                axes="sample,time,subcarrier,mt,bs",
                normalize="dataset",
                mean_power=1,
                warnings=(lost,),
                grid=grid,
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
    lost_and_found = folder.root / "lost+found"
    lost_and_found.mkdir(mode=0o700, exist_ok=True)
    path.replace(lost_and_found / f"{new_id()}-{path.name}")


def _read_rows(folder: DataFolder, findings: Findings) -> tuple[list[list[Row]], bool]:
    """Return each table's rows, and whether the database could be read whole."""
    path = folder.database_path
    with tempfile.TemporaryDirectory() as scratch:  # Opening migrates, so a copy is opened.
        for part in path.parent.glob(f"{path.name}*"):
            shutil.copy(part, scratch)
        copy = Path(scratch) / path.name
        try:
            with contextlib.closing(Database(copy, bool(folder.stored_files()))) as database:
                return [database.rows(table) for table in _TABLES], True
        except DamagedError:
            findings.repairs.append(f"{path.name} is gone or damaged: rebuilt from what is left")
            return [list(_salvaged(copy, table)) for table in _TABLES], False


def _read_records(folder: DataFolder, findings: Findings, repair: bool) -> tuple[Records, bool]:
    """Return the sound records, with those rebuilt from files; and whether none changed."""
    rows_by_table, is_sound = _read_rows(folder, findings)
    records: Records = {}
    for table, rows in zip(_TABLES, rows_by_table, strict=True):
        kept = records[table.name] = {}
        distinct = {row.get("id"): row for row in rows}  # Salvage reads a row from both ends.
        for name, row in distinct.items():
            if _makes_sense(table, row, records):
                kept[row["id"]] = row
            else:
                findings.repairs.append(f"{table.name}/{name}: dropped its unusable record")
                is_sound = False

        for file in folder.stored_files():
            if file.parent.name != table.name:
                continue
            has_record = file.stem in kept
            if has_record and kept[file.stem]["sha256"] and file.suffix in (".npy", ".npz"):
                continue
            # A crash can leave a file without a record, too. A dataset is then one that nobody was
            # told of, and is only taken back if the database was damaged.
            is_wanted = not has_record and (table is schema.models or not is_sound)
            if is_wanted and (rebuilt := _row_from_file(file)):
                kept[file.stem] = rebuilt
                is_sound = False
                findings.repairs.append(f"{table.name}/{file.name}: rebuilt its record")
            else:
                findings.repairs.append(f"{table.name}/{file.name}: an orphan, moved to lost+found")
                if repair:
                    _set_aside(folder, file)
    return records, is_sound


def _rewrite(folder: DataFolder, records: Records) -> None:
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
        for name, path_of in (("datasets", folder.dataset_path), ("models", folder.model_path)):
            for row in (row for row in records[name].values() if row["sha256"]):
                try:
                    StoredFile(path_of(row["id"]), row["sha256"]).verified()
                except DamagedError as error:
                    findings.faults.append(str(error))
        if repair and not is_sound:
            _rewrite(folder, records)
    findings.records = {name: len(rows) for name, rows in records.items()}
    return findings
