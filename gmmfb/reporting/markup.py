"""A table and its legend, written for a terminal, a notebook, Markdown or LaTeX."""

import html
import itertools
import re
import textwrap
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from common.atomic import atomic_write
from common.errors import InvalidInputError
from gmmfb.reporting.tables import COST_HEADINGS

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "±": r"$\pm$"},
    **{"≥": r"$\geq$", "≤": r"$\leq$", "≈": r"$\approx$", "≠": r"$\neq$", "∞": r"$\infty$"},
    **{"→": r"$\to$", "\N{MINUS SIGN}": "$-$", "\N{EN DASH}": "-", "\N{EM DASH}": "-"},
    # After the end of a row, a star or a bracket would be read as its option.
    **{"[": "{[}", "*": "{*}"},
}
_LIKE_LATIN = {
    **{name: name[0] for name in ("Alpha", "Beta", "Epsilon", "Zeta", "Iota", "Kappa", "Mu", "Nu")},
    **{"Tau": "T", "Omicron": "O", "omicron": "o", "Eta": "H", "Rho": "P", "Chi": "X"},
}
_COLUMNS = 100
_NARROWEST_TEXT = 40  # Beside very long names, a table grows wider than that.
_TEXT_HEADINGS = ("Method", "Against", "Chosen")


class Table(NamedTuple):
    """The headings and the rows, as text, and the sentences that explain them."""

    rows: list[list[str]]
    legend: str
    title: str = ""


def _aligned(rows: list[list[str]]) -> list[list[str]]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [list(map(str.ljust, row, widths)) for row in rows]


def _wrapped(rows: list[list[str]], width: int) -> list[list[str]]:
    """Break the long texts of a table of two columns into further rows."""
    lines = []
    for name, text in rows:
        first, *rest = textwrap.wrap(text, width) or [""]
        lines += [[name, first], *(["", line] for line in rest)]
    return lines


def in_narrow_parts(rows: list[list[str]], padding: int) -> Iterator[list[list[str]]]:
    """Cut a table into parts that fit 100 columns. Each repeats the methods' names."""
    names, *others = [max(map(len, column)) + padding for column in zip(*rows, strict=True)]
    room = max(_COLUMNS - names - 2 * padding, _NARROWEST_TEXT)
    start = 0
    while start < len(others):
        widths = itertools.accumulate(others[start:], initial=names + padding)
        stop = start + max(sum(width <= _COLUMNS for width in widths) - 1, 1)
        part = [[row[0], *row[1:][start:stop]] for row in rows]
        yield _wrapped(part, room) if stop == start + 1 else part
        start = stop


def as_plain_text(table: Table) -> str:
    """Write a table for a terminal."""
    parts = [
        "\n".join("  ".join(row).rstrip() for row in _aligned(part))
        for part in in_narrow_parts(table.rows, padding=2)
    ]
    return "\n\n".join([*parts, table.legend])


def as_html(table: Table) -> str:
    """Write a table for a notebook."""
    headings, *rows = table.rows
    lines = ["".join(f"<th>{html.escape(text)}</th>" for text in headings)]
    lines += ["".join(f"<td>{html.escape(text)}</td>" for text in row) for row in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    # A wide table scrolls, so that no figure is parted from its interval.
    style = "white-space: nowrap; border-collapse: separate; border-spacing: 1em 0.2em"
    cells = f'<div style="overflow-x: auto"><table style="{style}">{body}</table></div>'
    return f"{cells}<p>{html.escape(table.legend)}</p>"


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|~$&#])", r"\\\1", " ".join(text.split()))


def _as_markdown(table: Table) -> str:
    headings, *rows = _aligned([list(map(_markdown_text, row)) for row in table.rows])
    rule = ["-" * len(heading) for heading in headings]
    lines = "\n".join(f"| {' | '.join(row)} |" for row in (headings, rule, *rows))
    return "\n\n".join(
        filter(None, [_markdown_text(table.title), lines, _markdown_text(table.legend)])
    )


def _latex_sign(sign: str) -> str:
    """Write a character so that pdfLaTeX sets it. One that it lacks gets its Unicode name."""
    if sign in _LATEX or ord(sign) < 0x100:
        return _LATEX.get(sign, sign)
    name = unicodedata.name(sign, "?")
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        letter = greek[2].lower().replace("lamda", "lambda")
        letter = letter if greek[1] == "SMALL" else letter.title()
        return _LIKE_LATIN.get(letter, f"$\\{letter}$")
    plain = unicodedata.normalize("NFKD", sign).encode("ascii", "ignore").decode()
    return "".join(map(_latex_sign, plain)) or f"({name.lower()})"


def _latex_text(text: str) -> str:
    escaped = "".join(map(_latex_sign, " ".join(text.split())))
    # A hyphen that starts a number is a minus, and two hyphens must not become a dash.
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", escaped).replace("--", "-{}-")


def _tabular(rows: list[list[str]], headings: list[str]) -> list[str]:
    """Write some of the columns."""
    places = [rows[0].index(heading) for heading in headings]
    cells = _aligned([[_latex_text(row[place]) for place in places] for row in rows])
    first, *others = (" & ".join(row) + r" \\" for row in cells)
    alignment = "".join("l" if heading in _TEXT_HEADINGS else "r" for heading in headings)
    # What is wider than the page is scaled down to it.
    start = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
    body = [r"\hline", first, r"\hline", *others, r"\hline"]
    return [start, rf"\begin{{tabular}}{{{alignment}}}", *body, r"\end{tabular}}", r"\par\medskip"]


def _as_latex(table: Table) -> str:
    """Write the gains above the costs, as together they are wider than a page."""
    method, *others = table.rows[0]
    gains = [heading for heading in others if heading not in COST_HEADINGS]
    costs = [heading for heading in others if heading in COST_HEADINGS]
    # A gain means little without its bits.
    lines = _tabular(table.rows, [method, *({"Bits"} & set(costs)), *gains])
    if costs := [heading for heading in costs if heading != "Bits"]:
        lines += _tabular(table.rows, [method, *costs])
    caption = _latex_text(table.title or "Feedback methods compared")
    return "\n".join(
        [
            r"\begin{table*}",
            rf"\caption{{{caption}}}",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
            *lines,
            rf"\parbox{{\linewidth}}{{{_latex_text(table.legend)}}}",
            r"\end{table*}",
        ]
    )


def check_table_path(path: Path) -> None:
    """Refuse a path that a table cannot be saved to, before the work that it shows."""
    if not path.parent.is_dir() or path.suffix.lower() not in (".tex", ".md"):
        raise InvalidInputError(f"cannot save {path}; give a .tex or .md in an existing folder")


def save_tables(tables: list[Table], path: Path, origin: str) -> None:
    """Save tables as LaTeX or Markdown, after a comment that holds the line `origin`."""
    check_table_path(path)
    if path.suffix.lower() == ".tex":
        parts = [f"% {origin}\n% This needs \\usepackage{{graphicx}}.", *map(_as_latex, tables)]
    else:
        parts = [f"<!-- {origin.replace('-->', '-- >')} -->", *map(_as_markdown, tables)]
    with atomic_write(path) as file:
        file.write(("\n\n".join(parts) + "\n").encode())
