"""SQL that changes many rows with each statement.

`executemany` takes the GIL anew for every row. Beside a busy event loop that limits it to a few
thousand rows a second, and saved reports would fall ever further behind.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, TypeAlias

from sqlalchemy import Table

from common.parallel import blocks

Row: TypeAlias = tuple[Any, ...]
Statements: TypeAlias = Iterator[tuple[str, Row]]
_SHORT_SLICE = 128
_SLICES = 8


def _power_of_two(at_least: int) -> int:
    return 1 << max(at_least - 1, 0).bit_length()


def _slices(rows: Sequence[Row]) -> Statements:
    """VALUES lists: short, unless that makes many. Repeating the last row keeps shapes few."""
    # Before 3.32, SQLite takes only 999 parameters.
    longest = 2048 if sqlite3.sqlite_version_info >= (3, 32) else _SHORT_SLICE
    size = min(max(_power_of_two(len(rows) // _SLICES), _SHORT_SLICE), longest)
    for block in blocks(len(rows), size):
        part = list(rows[block])
        part += part[-1:] * (_power_of_two(len(part)) - len(part))
        marks = f"({', '.join('?' * len(part[0]))})"
        yield f"(VALUES {', '.join([marks] * len(part))})", tuple(chain.from_iterable(part))


def updates(table: Table, columns: Sequence[str], rows: Sequence[Row]) -> Statements:
    """Each row is an id, then the values of `columns`. An id that the table lacks is skipped."""
    given = {name: f"column{place}" for place, name in enumerate(columns, 2)}
    names = [column.name for column in table.columns]
    selected = ", ".join(given.get(name, name) for name in names)
    changes = ", ".join(f"{name} = excluded.{name}" for name in columns)
    for values, parameters in _slices(rows):
        # An upsert stands in for UPDATE FROM, which SQLite lacks before 3.33.
        sql = (
            f"INSERT INTO {table.name} ({', '.join(names)}) SELECT {selected} FROM {values} "
            f"JOIN {table.name} WHERE id = column1 ON CONFLICT (id) DO UPDATE SET {changes}"
        )
        yield sql, parameters


def deletions(table: Table, ids: Sequence[str]) -> Statements:
    for values, parameters in _slices([(one,) for one in ids]):
        yield f"DELETE FROM {table.name} WHERE id IN {values}", parameters
