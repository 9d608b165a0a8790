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
_SHORT_SLICE = 128  # Rows in a statement. Before 3.32, SQLite takes only 999 parameters.
_LONGEST_SLICE = 2048
_SLICES = 8  # Beyond so many statements, they get longer instead.


def _power_of_two(at_least: int) -> int:
    return 1 << max(at_least - 1, 0).bit_length()


def _slices(rows: Sequence[Row]) -> Statements:
    """Yield VALUES lists for the rows, with their parameters."""
    longest = _LONGEST_SLICE if sqlite3.sqlite_version_info >= (3, 32) else _SHORT_SLICE
    size = min(max(_power_of_two(len(rows) // _SLICES), _SHORT_SLICE), longest)
    for block in blocks(len(rows), size):
        # Repeating the last row up to a power of two leaves SQLite few statements to compile.
        padded = list(rows[block])
        padded += padded[-1:] * (_power_of_two(len(padded)) - len(padded))
        placeholders = f"({', '.join('?' * len(padded[0]))})"
        yield (
            f"(VALUES {', '.join([placeholders] * len(padded))})",
            tuple(chain.from_iterable(padded)),
        )


def updates(table: Table, columns: Sequence[str], rows: Sequence[Row]) -> Statements:
    """Yield updates from rows of an id and the values of `columns`. Unknown ids are skipped."""
    sources = {name: f"column{place}" for place, name in enumerate(columns, 2)}
    names = [column.name for column in table.columns]
    selected = ", ".join(sources.get(name, name) for name in names)
    changes = ", ".join(f"{name} = excluded.{name}" for name in columns)
    for values, parameters in _slices(rows):
        # An upsert stands in for UPDATE FROM, which SQLite lacks before 3.33.
        sql = (
            f"INSERT INTO {table.name} ({', '.join(names)}) SELECT {selected} FROM {values} "
            f"JOIN {table.name} WHERE id = column1 ON CONFLICT (id) DO UPDATE SET {changes}"
        )
        yield sql, parameters


def deletions(table: Table, ids: Sequence[str]) -> Statements:
    """Yield statements that delete the rows with these ids."""
    for values, parameters in _slices([(row_id,) for row_id in ids]):
        yield f"DELETE FROM {table.name} WHERE id IN {values}", parameters
