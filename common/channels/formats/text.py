"""CSV with one single-antenna channel per row, as people and spreadsheets save it."""

import csv
import itertools
import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from common.channels.variables import Limits, Unusable, Variable, imaginary_partners
from common.errors import ChannelFileError
from common.text import detect_encoding
from common.types import Complex

_DELIMITERS = (";", "\t", "|", ",", " ")
_LOOK_AHEAD, _LONGEST_LINE = 60, 2**20
_UNKNOWN = (
    "the file is not in a known format; save the channels as .npy, .npz, .mat (v5 to v7.3), HDF5, "
    "or CSV with one row of complex numbers such as 0.08+2.92i per channel"
)
# A spreadsheet's #N/A or #DIV/0! is a faulty value, not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/?[AV]\b|[A-Z/0]+[!?]))")
_WORDY = re.compile(r"[^\W\deijEIJ]|\d+[-/:]\d+[-/:]")
_LABEL = 2  # What a word counts as: a whole number, which marks its column as labels.
_Line = tuple[int, str]


def _number(cell: str) -> complex | None:
    """`0.08+2.92i`, `(0.08+2.92j)`, `0,08 + 2,92*I` or a plain number; None for other text."""
    text = cell.lower().replace(",", ".").replace("\u2212", "-").replace("*", "")
    text = re.sub(r"\s*([+-])\s*", r"\1", text).replace("+-", "-")
    # A real number in brackets is negative to a spreadsheet and positive to Python.
    if "_" in text or text in ("i", "j") or re.fullmatch(r"\([^ij]*\)", text):
        return None
    try:
        return complex(re.sub(r"\s*(?:im?|j)(?=\)?$)", "j", text))
    except ValueError:
        return None


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(re.sub(r"(?<=\d)\s*([+-])\s+", r"\1", line).split())
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _lines(path: Path) -> Iterator[_Line]:
    """Numbered lines that hold more than separators."""
    with path.open("rb") as raw:
        encoding = detect_encoding(raw.read(4096))
    # Numbers are ASCII in every code page, so a byte that is not UTF-8 can only spoil a title.
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), start=1):
            if "\0" in line or len(line) == _LONGEST_LINE:
                raise ChannelFileError(_UNKNOWN)
            if line.strip(' \t\r\n;,|"\x1a\xa0\ufeff'):
                yield number, line.strip("\r\n\ufeff")


def _delimiter(lines: list[_Line]) -> str:
    """The delimiter under which the largest share of the last lines' cells are numbers."""

    def merit(delimiter: str) -> float:
        rows = [_cells(line, delimiter) for _, line in lines[len(lines) // 2 :]]
        cells = [cell for row in rows for cell in row]
        return sum(_number(cell) is not None for cell in cells) / max(len(cells), 1)

    return max(_DELIMITERS, key=merit)


def _is_data(cells: list[str]) -> bool:
    """Tell channels from titles and headers, which include pandas' 0, 1, 2, ..."""
    filled = [cell for cell in cells if cell]
    counting = ([str(n + start) for n in range(len(filled))] for start in (0, 1))
    if not filled or _COMMENT.match(filled[0]) or filled in counting:
        return False
    numbers = [_number(cell) for cell in filled]
    readable = [number for number in numbers if number is not None]
    # A row that is numeric but for a faulty cell must be refused, not skipped as a title.
    if len(filled) > 1 and all(re.fullmatch(r"\(?[+-]?\d[\d.,]*\)?", cell) for cell in filled):
        return True
    return len(readable) > len(filled) / 2 or any(number.imag for number in readable)


def _part_columns(header: list[str]) -> list[tuple[int, int]]:
    """The pairs of columns that the header names as real and imaginary parts."""
    at = {name.lower(): column for column, name in enumerate(header)}
    pairs = {
        (at[name], at[other]) for name in at for other in imaginary_partners(name) if other in at
    }
    distinct = len({column for pair in pairs for column in pair}) == 2 * len(pairs)
    return sorted(pairs) if distinct and len(at) == len(header) else []


def _text_columns(rows: list[list[str]]) -> set[int]:
    """The columns without a number, and mostly of words or dates: labels, not faulty values."""
    columns = zip(*(row for row in rows if len(row) == len(rows[0])), strict=True)
    return {
        at
        for at, cells in enumerate(columns)
        if all(_number(cell) is None for cell in cells)
        and sum(bool(_WORDY.search(cell)) for cell in cells) > len(cells) / 2
    }


def _channel_columns(
    table: Complex, header: list[str], notes: list[str]
) -> tuple[Complex, list[str]]:
    """The table as complex channels, and their names. Real columns beside those are labels."""
    named = len(header) == table.shape[1]
    if table.imag.any():
        # An antenna that is the phase reference is real too, but neither whole nor named apart.
        stems = [re.sub(r"\d+", "", name) for name in header] if named else [""] * table.shape[1]
        used = np.array(table.imag.any(axis=0))
        usual = {stem for stem, complex_ in zip(stems, used, strict=True) if complex_}
        whole = (table.real == table.real.round()).all(axis=0) & (len(table) > 2)
        alike = np.array([stem in usual for stem in stems])
        steady = (table == table[0]).all(axis=0) & (np.abs(table[0]) <= 1)
        used |= alike & (~whole | steady | np.array([bool(stem) for stem in stems]))
        first = second = np.flatnonzero(used)
        channels = table[:, first]
        if not channels.imag.any(axis=0).all():
            notes.append("kept a column of real numbers as an antenna; remove it if it is a label")
    elif named and (pairs := _part_columns(header)):
        first, second = np.array(pairs).T
        channels = table[:, first] + 1j * table[:, second]
        notes.append("read the columns as real and imaginary parts, as the header names them")
    else:
        return table.real, header
    if labels := sorted(set(range(table.shape[1])) - {*first, *second}):
        told = (repr(header[at]) if named and header[at] else f"column {at + 1}" for at in labels)
        notes.append(f"left out labels, which are not antennas: {', '.join(told)}")
    return channels, [header[column] for column in first] if named else header


def _header_notes(header: list[str], width: int) -> list[str]:
    """Where a header casts doubt on taking the columns as they come."""
    if len(header) > width:
        return [f"the header names {len(header)} columns, but only {width} hold values"]
    numbers = [[int(part) for part in re.findall(r"\d{1,9}", name)] for name in header]
    if len(header) == width and all(numbers) and numbers != sorted(numbers):
        return ["the header's numbers do not rise; antennas are taken in the order of the columns"]
    return []


def _values(
    lines: Iterator[_Line], delimiter: str, words: set[int], limits: Limits
) -> tuple["array[float]", int]:
    """The real and imaginary parts of all cells, and how many cells a row has."""
    parts, width = array("d"), 0
    for number, line in lines:
        if _COMMENT.match(line):
            continue
        cells = _cells(line, delimiter)
        width = width or len(cells)
        if len(cells) != width:
            raise ChannelFileError(
                f"line {number} has {len(cells)} values, but the rows before it have {width}; give "
                "every channel one value per antenna, and remove any other row"
            )
        for column, cell in enumerate(cells, start=1):
            if (value := 0j + _LABEL if column - 1 in words else _number(cell)) is None:
                raise ChannelFileError(
                    f"line {number}, column {column}: {cell[:40]!r} is not a number; write values "
                    "like 0.08+2.92i, and remove labels and notes from among them"
                )
            parts.extend((value.real, value.imag))
        limits.check_size("table", len(parts) * parts.itemsize)
    return parts, width


def variables(path: Path, limits: Limits) -> list[Variable | Unusable]:
    """The file's table, (rows, columns), under the name `table`."""
    lines = _lines(path)
    ahead = list(itertools.islice(lines, _LOOK_AHEAD))
    try:
        delimiter = _delimiter(ahead)
        rows = [_cells(line, delimiter) for _, line in ahead]
    except csv.Error as error:
        raise ChannelFileError(_UNKNOWN) from error
    first = next((at for at, cells in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise ChannelFileError(_UNKNOWN)
    notes = [f"skipped line {n} as a title or header: {line[:60]!r}" for n, line in ahead[:first]]
    named = [cells for cells in rows[:first] if any(map(imaginary_partners, cells))]
    header = max(named or rows[:first], key=len, default=[])
    header = [re.sub(r"^[#%]\s*", "", name) for name in header if name not in ("#", "%")]
    data = [cells for cells in rows[first:] if cells and not _COMMENT.match(cells[0])]
    words = _text_columns(data) if len(data) > 1 else set()

    parts, width = _values(itertools.chain(ahead[first:], lines), delimiter, words, limits)
    table, names = _channel_columns(np.frombuffer(parts, complex).reshape(-1, width), header, notes)
    if not np.iscomplexobj(table):
        reason = (
            "holds only real numbers, not complex channels; write cells like 0.08+2.92i, or add "
            "a header that names the parts, like re0,im0,re1,im1"
        )
        return [Unusable("table", reason)]
    notes += _header_notes(names, table.shape[1])
    return [Variable("table", table.shape, True, 16, lambda: table, "sample,bs", tuple(notes))]
