"""Terminal output. Results go to standard output; progress and notes go to standard error."""

import json
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

from common.types import Progress
from gmmfb.flags import in_flags
from gmmfb.progress import ProgressCallbacks

if TYPE_CHECKING:
    from gmmfb.reporting.comparison import Comparison

# Output that goes to a file or a pipe is not folded to a terminal's width.
_results = Console(markup=False, highlight=False, width=None if sys.stdout.isatty() else 250)
_notes = Console(stderr=True, markup=False, highlight=False)
_warned: set[str] = set()
_RARER_COSTS = ("Parameters", "MFLOP", "Encoding (ms)")
_TELLING_SECONDS = 15  # Between the lines on progress, in a file or a pipe.
_TELLING_SHARE = 0.05  # Less says too little of the time left.


def note(text: str) -> None:
    """Print a line on standard error."""
    _notes.print(text, soft_wrap=True)


def warning(text: str) -> None:
    """Print a warning, once however often it is raised."""
    if text not in _warned:
        _warned.add(text)
        note(f"warning: {in_flags(text)}")


def print_json(value: Any) -> None:
    """Print a result as JSON."""
    print(json.dumps(value, indent=2))


def print_table(header: Sequence[str] | None, rows: Iterable[Sequence[object]]) -> None:
    """Print a result as a table. Without a `header` it has two columns, of names and values."""
    table = Table(box=box.SIMPLE_HEAD, show_header=header is not None)
    for title in header or ("", ""):
        table.add_column(title, overflow="fold")
    for row in rows:
        table.add_row(*(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row))
    _results.print(table)


def print_comparison(results: "Comparison", with_costs: bool = False) -> None:
    """Print a comparison, with its legend on standard error, and on request its rarer costs."""
    from gmmfb.reporting.markup import in_narrow_parts

    columns = zip(*results.table(), strict=True)
    shown = [column for column in columns if with_costs or column[0] not in _RARER_COSTS]
    for headings, *rows in in_narrow_parts(list(map(list, zip(*shown, strict=True))), padding=3):
        print_table(headings, rows)
    note(results.legend())


def _time_left(seconds: float, share: float) -> str:
    if not _TELLING_SHARE <= share < 1:
        return ""
    left = seconds * (1 - share) / share
    return f"about {left / 60:.0f} min left" if left > 90 else f"about {left:.0f} s left"


@contextmanager
def watched(label: str) -> Iterator[ProgressCallbacks]:
    """Show a bar beside a line on what is running. In a file or a pipe, print each new line."""
    columns = (
        progress.BarColumn(24),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[left]}"),
        progress.TextColumn("{task.description}", markup=False),
    )
    is_hidden = not _notes.is_terminal
    with progress.Progress(
        *columns, console=_notes, redirect_stdout=False, disable=is_hidden
    ) as bar:
        task = bar.add_task(label, total=1, left="")
        last_line = ""
        started = told_at = time.monotonic()

        def announce(line: str) -> None:
            nonlocal last_line
            bar.update(task, description=line)
            if is_hidden and line != last_line:
                note(line)
            last_line = line

        def advance(share: float) -> None:
            nonlocal told_at
            now = time.monotonic()
            left = _time_left(now - started, share)
            bar.update(task, completed=share, left=left)
            if is_hidden and left and now - told_at > _TELLING_SECONDS:
                told_at = now
                note(f"{share:.0%} done, {left}")

        yield ProgressCallbacks(advance, announce)
        bar.update(task, completed=1, description=label, left="")


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """Show a bar, and yield the callback that moves it."""
    with watched(label) as watch:
        watch.announce(label)
        yield watch.progress
