"""What Octave's plain `save` writes: text, with `# key: value` lines before each variable."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from common.channels.variables import Limits, Unusable, Variable, from_cells

_NUMERIC = re.compile(r"(global )?(float |u?int\d+ )?(complex )?(matrix|scalar)")
_SEPARATORS = str.maketrans("(),", "   ")
_Record = tuple[dict[str, str], str]


def is_text(head: bytes) -> bool:
    """Tell from a file's first bytes whether Octave wrote it as text."""
    return head.startswith((b"# Created by Octave", b"# name: "))


def _records(text: str) -> Iterator[_Record]:
    """Each variable's keys and values. What a cell or a struct holds follows it."""
    for part in re.split(r"^(?=# name: )", text, flags=re.MULTILINE)[1:]:
        keys = dict(re.findall(r"^# (\w+): (.*)", part, re.MULTILINE))
        yield keys, re.sub(r"^#.*", "", part, flags=re.MULTILINE)


def _read(record: _Record, name: str, rest: Iterator[_Record]) -> list[Variable | Unusable]:
    """List the variables of one record. A cell or a struct takes its members from `rest`."""
    keys, body = record
    kind = keys.get("type", "")
    shape: tuple[int, ...] = (int(keys.get("rows", 1)), int(keys.get("columns", 1)))
    order: Literal["C", "F"] = "C"
    if axes := int(keys.get("ndims", 0)):
        # The sizes come first, then the values column by column.
        words = body.split(None, axes)
        shape = tuple(map(int, words[:axes]))
        body = "".join(words[axes:])
        order = "F"

    if kind.endswith("cell"):
        cells = [_read(next(rest), name, rest) for _ in range(math.prod(shape))]
        return from_cells(name, cells, shape)
    if kind.endswith("struct"):
        found = []
        for _ in range(int(keys["length"])):
            field = next(rest)
            found += _read(field, f"{name}/{field[0]['name']}", rest)
        return found
    if not _NUMERIC.fullmatch(kind):
        return [Unusable(name, f"is of Octave's type {kind!r}; choose a full numeric array")]
    is_complex = "complex" in kind

    def load() -> np.typing.NDArray[np.generic]:
        numbers = np.fromstring(re.sub(r"NA\b", "NaN", body.translate(_SEPARATORS)), sep=" ")
        values = numbers.view(complex) if is_complex else numbers
        return values.reshape(shape, order=order)

    return [Variable(name, shape, is_complex, 16 if is_complex else 8, load)]


def variables(path: Path, limits: Limits) -> list[Variable | Unusable]:
    """List the arrays, the cell arrays, and the fields of structs as `name/field`."""
    limits.check_size("the text", path.stat().st_size)
    records = _records(path.read_text("latin-1"))
    return [
        variable for record in records for variable in _read(record, record[0]["name"], records)
    ]
