"""Link adaptation's outer loop: correct the expected SINRs by what terminals acknowledge.

A lost block lowers a correction by one step, and a received one raises it by a ninth of that, so
it rests where a tenth of the blocks are lost. Each terminal has a correction of its own. The cell
has two more, for shared slots and for slots of one terminal, which learn from all terminals at once
what the scheduler's model gets wrong. The steps were chosen on generated tracks and on held-out
uplink channels of a city.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from common.link.mcs import TARGET_ERRORS


class _Steps(NamedTuple):
    """A correction's steps in dB: they shrink as it learns, and are halfway after some blocks."""

    first_db: float
    last_db: float
    halfway_blocks: int


_TERMINAL_STEPS = _Steps(first_db=2.5, last_db=0.5, halfway_blocks=8)
# All of a slot's acknowledgements move the cell's correction. With first steps of 3 dB it falls so
# far that the scheduler stops sharing slots, and then never learns better.
_CELL_STEPS = _Steps(first_db=0.7, last_db=0.1, halfway_blocks=24)
_FIRST_MARGIN_DB = 2  # An expected SINR is a mean, at which about half of the blocks would be lost.
_LIMIT_DB = 20  # A terminal at the highest or lowest MCS must not wind its correction up for ever.
# What is left of a terminal's handicap after a slot without it, so it gets another try.
_RECOVERY = 0.99


@dataclass
class _Correction:
    steps: _Steps
    db: float = 0.0
    blocks: int = 0

    def learn(self, is_received: bool) -> None:
        first_db, last_db, halfway_blocks = self.steps
        step_db = last_db + (first_db - last_db) / (1 + (self.blocks / halfway_blocks) ** 2)
        direction = TARGET_ERRORS / (1 - TARGET_ERRORS) if is_received else -1
        self.db = min(max(self.db + direction * step_db, -_LIMIT_DB), _LIMIT_DB)
        self.blocks += 1


@dataclass
class _Terminal:
    correction: _Correction = field(default_factory=lambda: _Correction(_TERMINAL_STEPS))
    was_alone: bool = False


class OuterLoop:
    """The corrections of one cell, by the terminals' names."""

    def __init__(self) -> None:
        self._terminals: dict[Any, _Terminal] = {}
        self._alone = _Correction(_CELL_STEPS, db=-_FIRST_MARGIN_DB)
        self._shared = _Correction(_CELL_STEPS, db=-_FIRST_MARGIN_DB)

    def factor(self, name: Any, is_alone: bool) -> float:
        """Return the factor on a terminal's expected SINRs."""
        db = self._alone.db if is_alone else self._shared.db
        if name in self._terminals:
            db += self._terminals[name].correction.db
        return 10 ** (db / 10)

    def note_slot(self, served: Collection[Any]) -> None:
        """Note who was served, so that their acknowledgements can be placed."""
        for name, terminal in self._terminals.items():
            if name not in served and terminal.correction.db < 0:
                terminal.correction.db *= _RECOVERY
        for name in served:
            self._terminals.setdefault(name, _Terminal()).was_alone = len(served) == 1

    def acknowledge(self, acks: Mapping[Any, bool]) -> None:
        """Learn whether terminals received their last blocks. One never served says nothing."""
        for name, is_received in acks.items():
            if terminal := self._terminals.get(name):
                terminal.correction.learn(is_received)
                of_cell = self._alone if terminal.was_alone else self._shared
                of_cell.learn(is_received)

    def keep_only(self, names: Iterable[Any]) -> None:
        """Forget the terminals that have left."""
        self._terminals = {name: self._terminals[name] for name in names if name in self._terminals}
