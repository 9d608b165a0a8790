"""What Octave's plain `save` writes: text, with `# key: value` lines before each variable."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from common.channels.variables import Limits, Unusable, Variable, from_cells

_NUMERIC = re.compile(r"(global )?(float |u?int\d+ )?(complex )?(matrix|scalar)")
_SEPARATORS = str.maketrans("(),", "   ")
_Record = tuple[dict[str, str], str]


def is_text(head: bytes) -> bool:
    return head.startswith((b"# Created by Octave", b"# name: "))


def _records(text: str) -> Iterator[_Record]:
    """Each variable's keys and values. What a cell or a struct holds follows it."""
    for part in re.split(r"^(?=# name: )", text, flags=re.MULTILINE)[1:]:
        keys = dict(re.findall(r"^# (\w+): (.*)", part, re.MULTILINE))
        yield keys, re.sub(r"^#.*", "", part, flags=re.MULTILINE)


def _read(record: _Record, name: str, rest: Iterator[_Record]) -> list[Variable | Unusable]:
    keys, body = record
    kind, rank = keys.get("type", ""), int(keys.get("ndims", 0))
    shape, order = (int(keys.get("rows", 1)), int(keys.get("columns", 1))), "C"
    if rank:
        *sizes, body = f"{body} .".split(None, rank)
        shape, order, body = tuple(map(int, sizes)), "F", body[:-1]  # type: ignore[assignment]
    if kind.endswith("cell"):
        return from_cells(name, [_read(next(rest), name, rest) for _ in range(math.prod(shape))])
    if kind.endswith("struct"):
        fields = (next(rest) for _ in range(int(keys["length"])))
        return [one for field in fields for one in _read(field, f"{name}/{field[0]['name']}", rest)]
    if not _NUMERIC.fullmatch(kind):
        return [Unusable(name, f"is of Octave's type {kind!r}; choose a full numeric array")]
    is_complex = "complex" in kind

    def load() -> np.typing.NDArray[np.generic]:
        numbers = np.fromstring(re.sub(r"NA\b", "NaN", body.translate(_SEPARATORS)), sep=" ")
        values = numbers.view(complex) if is_complex else numbers
        return values.reshape(shape) if order == "C" else values.reshape(shape, order="F")

    return [Variable(name, shape, is_complex, 8 * (1 + is_complex), load)]


def variables(path: Path, limits: Limits) -> list[Variable | Unusable]:
    """Arrays, cell arrays, and the fields of structs as `name/field`."""
    limits.check_size("the text", path.stat().st_size)
    records = _records(path.read_text("latin-1"))
    return [one for record in records for one in _read(record, record[0]["name"], records)]
