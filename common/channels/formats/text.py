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
from common.types import Complex, Integers

_DELIMITERS = (";", "\t", "|", ",", " ")
_LOOK_AHEAD = 60  # The lines from which the delimiter, the header and the labels are judged.
_LONGEST_LINE = 2**20  # A longer one is binary data.
_UNKNOWN = (
    "the file is not in a known format; save the channels as .npy, .npz, .pt, .mat (v5 to v7.3), "
    "HDF5, or CSV with one row of complex numbers such as 0.08+2.92i per channel. If it is raw "
    "binary, convert it with its own type and sizes: np.save('channels.npy', np.fromfile(path, "
    "np.complex64).reshape(-1, subcarriers, n_rx, n_tx))"
)
# A spreadsheet's #N/A or #DIV/0! is a faulty value, not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/?[AV]\b|[A-Z/0]+[!?]))")
# A letter that no number has, or a date.
_WORDY = re.compile(r"[^\W\deijEIJ]|\d+[-/:]\d+[-/:]")
_HEADER = re.compile(r"""[\w "#%.()\[\]-]*([,;\t|][\w "#%.()\[\]-]*)+""")
_LABEL = 2  # What a word counts as: a whole number, which marks its column as labels.
_Line = tuple[int, str]


def _number(cell: str) -> complex | None:
    """Read `0.08+2.92i`, `(0.08+2.92j)`, `0,08 + 2,92*I` or a plain number; else None."""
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
    counting = ([str(place + start) for place in range(len(filled))] for start in (0, 1))
    if not filled or _COMMENT.match(filled[0]) or filled in counting:
        return False
    numbers = [_number(cell) for cell in filled]
    readable = [number for number in numbers if number is not None]
    # A row that is numeric but for a faulty cell must be refused, not skipped as a title.
    if len(filled) > 1 and all(re.fullmatch(r"\(?[+-]?\d[\d.,]*\)?", cell) for cell in filled):
        return True
    return len(readable) > len(filled) / 2 or any(number.imag for number in readable)


def _part_columns(header: list[str]) -> list[tuple[int, int]]:
    """Return the pairs of columns that the header names as real and imaginary parts."""
    columns = {name.lower(): column for column, name in enumerate(header)}
    pairs = {
        (columns[name], columns[partner])
        for name in columns
        for partner in imaginary_partners(name)
        if partner in columns
    }
    names_differ = len(columns) == len(header)
    pairs_are_apart = len({column for pair in pairs for column in pair}) == 2 * len(pairs)
    return sorted(pairs) if names_differ and pairs_are_apart else []


def _check_all_paired(header: list[str], pairs: list[tuple[int, int]]) -> None:
    """Refuse a column that is named like the parts, such as `re3`, but has no partner."""
    stems = [re.sub(r"\d+", "#", name.lower()) for name in header]
    paired = {column for pair in pairs for column in pair}
    part_stems = {stems[column] for column in paired}
    for column, stem in enumerate(stems):
        if stem in part_stems and column not in paired:
            raise ChannelFileError(
                f"column {header[column]!r} has no partner for its other part, so an antenna would "
                "be lost; add that column, or remove this one"
            )


def _by_number(names: list[str], notes: list[str]) -> list[int]:
    """Return the antennas' order: by their numbers, if the names differ in nothing else."""
    numbers = [tuple(map(int, re.findall(r"\d{1,9}", name))) for name in names]
    stems = {re.sub(r"\d+", "#", name.lower()) for name in names}
    in_file = list(range(len(names)))
    if len(stems) > 1 or len(set(numbers)) < len(names):
        return in_file
    # With several numbers, such as h_1_2, any of them may be the slowest.
    ordered = sorted(in_file, key=lambda column: numbers[column])
    if ordered == in_file or numbers == sorted(numbers, key=lambda parts: parts[::-1]):
        return in_file
    notes.append("put the antennas in the order of the header's numbers")
    return ordered


def _text_columns(rows: list[list[str]]) -> set[int]:
    """The columns without a number, and mostly of words or dates: labels, not faulty values."""
    columns = zip(*(row for row in rows if len(row) == len(rows[0])), strict=True)
    return {
        column
        for column, cells in enumerate(columns)
        if all(_number(cell) is None for cell in cells)
        and sum(bool(_WORDY.search(cell)) for cell in cells) > len(cells) / 2
    }


def _antenna_columns(table: Complex, names: list[str]) -> Integers:
    """Return the columns of a complex table that are antennas, and not labels.

    A column with imaginary parts is an antenna. So is a real one that may be the phase reference:
    it is named like the complex ones, or, without names, does not count up in whole numbers.
    """
    is_complex = np.asarray(table.imag.any(axis=0))
    stems = [re.sub(r"\d+", "", name) for name in names]
    complex_stems = set(itertools.compress(stems, is_complex))
    is_named_alike = np.array([stem in complex_stems for stem in stems])
    has_name = np.array([bool(stem) for stem in stems])
    is_whole = (table.real == table.real.round()).all(axis=0) & (len(table) > 2)
    is_constant_reference = (table == table[0]).all(axis=0) & (np.abs(table[0]) <= 1)
    is_reference = is_named_alike & (has_name | ~is_whole | is_constant_reference)
    return np.flatnonzero(is_complex | is_reference)


def _channel_columns(
    table: Complex, header: list[str], notes: list[str]
) -> tuple[Complex, list[str]]:
    """Return the table as complex channels, and their names. Other columns are labels."""
    width = table.shape[1]
    if len(header) > width and not table.imag.any():  # Its last columns are empty.
        notes += _header_notes(header, width)
        header = header[:width]
    has_header = len(header) == width
    names = header if has_header else [""] * width
    if table.imag.any():
        columns = _antenna_columns(table, names)
        real_columns = imag_columns = columns[_by_number([names[c] for c in columns], notes)]
        channels = table[:, real_columns]
        if not channels.imag.any(axis=0).all():
            notes.append("kept a column of real numbers as an antenna; remove it if it is a label")
    elif has_header and (pairs := _part_columns(header)):
        _check_all_paired(header, pairs)
        order = _by_number([header[real] for real, _ in pairs], notes)
        real_columns, imag_columns = np.array(pairs)[order].T
        channels = table[:, real_columns] + 1j * table[:, imag_columns]
        notes.append("read the columns as real and imaginary parts, as the header names them")
    else:
        return table.real, header

    label_columns = sorted(set(range(width)) - {*real_columns, *imag_columns})
    if label_columns:
        labels = [
            repr(names[column]) if names[column] else f"column {column + 1}"
            for column in label_columns
        ]
        notes.append(f"left out labels, which are not antennas: {', '.join(labels)}")
    return channels, [header[column] for column in real_columns] if has_header else header


def _header_notes(header: list[str], width: int) -> list[str]:
    """Where a header casts doubt on taking the columns as they come."""
    if len(header) > width:
        return [f"the header names {len(header)} columns, but only {width} hold values"]
    numbers = [[int(part) for part in re.findall(r"\d{1,9}", name)] for name in header]
    if len(header) == width and all(numbers) and numbers != sorted(numbers):
        return ["the header's numbers do not rise; antennas are taken in the order of the columns"]
    return []


def _values(
    lines: Iterator[_Line], delimiter: str, text_columns: set[int], limits: Limits
) -> tuple["array[float]", int]:
    """The real and imaginary parts of all cells, and how many cells a row has."""
    parts = array("d")
    width = 0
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
            value = complex(_LABEL) if column - 1 in text_columns else _number(cell)
            if value is None:
                raise ChannelFileError(
                    f"line {number}, column {column}: {cell[:40]!r} is not a number; write values "
                    "like 0.08+2.92i, and remove labels and notes from among them"
                )
            parts.extend((value.real, value.imag))
        limits.check_size("table", len(parts) * parts.itemsize)
    return parts, width


def variables(path: Path, limits: Limits) -> list[Variable | Unusable]:
    """List the file's one table, (rows, columns), under the name `table`."""
    lines = _lines(path)
    ahead = list(itertools.islice(lines, _LOOK_AHEAD))
    try:
        delimiter = _delimiter(ahead)
        rows = [_cells(line, delimiter) for _, line in ahead]
    except csv.Error as error:
        raise ChannelFileError(_UNKNOWN) from error
    first_data_row = next((row for row, cells in enumerate(rows) if _is_data(cells)), None)
    if first_data_row is None and ahead and len(ahead) < 4 and _HEADER.fullmatch(ahead[-1][1]):
        raise ChannelFileError("the table has a header but no rows; save one row for each channel")
    if first_data_row is None:
        raise ChannelFileError(_UNKNOWN)
    notes = [
        f"skipped line {number} as a title or header: {line[:60]!r}"
        for number, line in ahead[:first_data_row]
    ]

    # The header is the longest line above the data; best, one that names real and imaginary parts.
    naming_parts = [cells for cells in rows[:first_data_row] if any(map(imaginary_partners, cells))]
    header = max(naming_parts or rows[:first_data_row], key=len, default=[])
    header = [re.sub(r"^[#%]\s*", "", name) for name in header if name not in ("#", "%")]
    data = [cells for cells in rows[first_data_row:] if cells and not _COMMENT.match(cells[0])]
    text_columns = _text_columns(data) if len(data) > 1 else set()

    parts, width = _values(
        itertools.chain(ahead[first_data_row:], lines), delimiter, text_columns, limits
    )
    table, names = _channel_columns(np.frombuffer(parts, complex).reshape(-1, width), header, notes)
    if not np.iscomplexobj(table):
        reason = (
            "holds only real numbers, not complex channels; write cells like 0.08+2.92i, or add "
            "a header that names the parts, like re0,im0,re1,im1"
        )
        return [Unusable("table", reason)]
    notes += _header_notes(names, table.shape[1])
    return [Variable("table", table.shape, True, 16, lambda: table, "sample,bs", tuple(notes))]
