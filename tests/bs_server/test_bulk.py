"""Writes of many rows."""

import asyncio
import sqlite3
from contextlib import closing

import pytest
from sqlalchemy.exc import IntegrityError

from bs_server.store import bulk, schema
from bs_server.store.database import Database

TABLE = schema.datasets
STORED = [
    {"id": f"d{n}", "created": n / 7, "sha256": "old", "description": {"n": n}} for n in range(400)
]


@pytest.fixture
def database(tmp_path):
    with closing(Database(tmp_path / "station.sqlite")) as opened:
        asyncio.run(opened.write(*(TABLE.insert().values(row) for row in STORED)))
        yield opened


@pytest.mark.parametrize("count", [0, 1, 3, 128, 333])
def test_only_the_named_rows_and_columns_change(database, count):
    rows = [(f"d{n}", f"new{n}", n / 7 - 1 / 3) for n in range(count)]
    asyncio.run(database.write_rows(bulk.updates(TABLE, ["sha256", "created"], rows)))
    changed = [STORED[n] | {"sha256": row[1], "created": row[2]} for n, row in enumerate(rows)]
    assert database.rows(TABLE) == changed + STORED[count:]

    asyncio.run(database.write_rows(bulk.deletions(TABLE, [row[0] for row in rows])))
    assert database.rows(TABLE) == STORED[count:]


def test_a_late_update_does_not_bring_a_deleted_row_back(database):
    late = bulk.updates(TABLE, ["sha256"], [("d0", "new")])
    asyncio.run(database.write_rows(bulk.deletions(TABLE, ["d0"]), late))
    assert database.rows(TABLE) == STORED[1:]


def test_a_failure_in_the_last_statement_undoes_the_others(database):
    rows = [(f"d{n}", "new") for n in range(399)] + [("d399", None)]
    with pytest.raises(IntegrityError):
        asyncio.run(database.write_rows(bulk.updates(TABLE, ["sha256"], rows)))
    assert database.rows(TABLE) == STORED


@pytest.mark.parametrize(
    ("version", "statements", "parameters"), [((3, 26, 0), 79, 999), ((3, 32, 0), 8, 32_766)]
)
def test_statements_are_few_and_within_sqlites_limit(monkeypatch, version, statements, parameters):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", version)
    rows = [(f"t{n}", "model", 1, 2, 3.0) for n in range(10_000)]
    columns = ["model", "last_index", "reports", "last_seen"]
    sizes = [len(values) for _, values in bulk.updates(schema.terminals, columns, rows)]
    assert len(sizes) <= statements
    assert max(sizes) <= parameters
