"""Link adaptation's outer loop: correct the expected SINRs by what terminals acknowledge.

A lost block lowers a correction by one step, and a received one raises it by a ninth of that, so
it rests where a tenth of the blocks are lost. Each terminal has a correction of its own. The cell
has further ones, for shared slots and for slots of one terminal at each rank, which learn from all
terminals at once what the scheduler's model gets wrong. The steps were chosen on generated tracks
and on held-out uplink channels of a city.

A correction learns only from blocks that are sent. So one that keeps blocks from being sent fades.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from common.link.mcs import TARGET_ERRORS
from common.link.names import MOST_LAYERS


class _Steps(NamedTuple):
    """A correction's steps in dB: they shrink as it learns, and are halfway after some blocks."""

    first_db: float
    last_db: float
    halfway_blocks: int


_TERMINAL_STEPS = _Steps(first_db=2.5, last_db=0.5, halfway_blocks=8)
# All of a slot's acknowledgements move the cell's correction. With first steps of 3 dB it falls so
# far that the scheduler stops sharing slots, and then never learns better.
_CELL_STEPS = _Steps(first_db=0.7, last_db=0.1, halfway_blocks=24)
# A slot of one terminal has one acknowledgement, and a neighbour's bursts hit many layers hardest.
_ALONE_STEPS = _Steps(first_db=2.5, last_db=0.1, halfway_blocks=40)
_SHARED = 0  # The cell's other corrections go by the layers of the one terminal.
# An expected SINR is a mean, at which about half of the blocks would be lost. More layers also hear
# more of each other than a report shows.
_FIRST_MARGINS_DB = {_SHARED: 2, 1: 2, 2: 3, 3: 5, 4: 6}
_LIMIT_DB = 20  # A terminal at the highest or lowest MCS must not wind its correction up for ever.
_RECOVERY = 0.99  # What is left of a handicap after a slot in which it had no block.
_PATIENCE = 100  # The slots without a block after which a cell's correction starts to recover.


@dataclass
class _Correction:
    steps: _Steps
    db: float = 0.0
    blocks: int = 0
    idle_slots: int = 0

    def learn(self, is_received: bool) -> None:
        first_db, last_db, halfway_blocks = self.steps
        step_db = last_db + (first_db - last_db) / (1 + (self.blocks / halfway_blocks) ** 2)
        direction = TARGET_ERRORS / (1 - TARGET_ERRORS) if is_received else -1
        self.db = min(max(self.db + direction * step_db, -_LIMIT_DB), _LIMIT_DB)
        self.blocks += 1

    def recover(self, to_db: float) -> None:
        self.db += (1 - _RECOVERY) * max(to_db - self.db, 0)


@dataclass
class _Terminal:
    correction: _Correction = field(default_factory=lambda: _Correction(_TERMINAL_STEPS))
    last_kind: int = _SHARED


class OuterLoop:
    """The corrections of one cell, by the terminals' names."""

    def __init__(self) -> None:
        self._terminals: dict[Any, _Terminal] = {}
        self._of_cell = {
            kind: _Correction(_ALONE_STEPS if kind > 1 else _CELL_STEPS)
            for kind in _FIRST_MARGINS_DB
        }

    def factor(self, name: Any, is_alone: bool, layers: int = 1) -> float:
        """Return the factor on a terminal's expected SINRs."""
        kind = min(layers, MOST_LAYERS) if is_alone else _SHARED
        db = self._of_cell[kind].db - _FIRST_MARGINS_DB[kind]
        if name in self._terminals:
            db += self._terminals[name].correction.db
        return 10 ** (db / 10)

    def note_slot(
        self, served: Collection[Any], layers: int = 1, out_of_coverage: Collection[Any] = ()
    ) -> None:
        """Note who was served, so that their acknowledgements can be placed.

        Args:
            served: the terminals' names.
            layers: those of a terminal that was served alone.
            out_of_coverage: those that the corrections may have kept from being served.
        """
        kind = layers if len(served) == 1 else _SHARED
        for name in (*served, *out_of_coverage):
            self._terminals.setdefault(name, _Terminal())
        handicap_db = -min(0, *(one.db for at, one in self._of_cell.items() if at != _SHARED))
        for name, terminal in self._terminals.items():
            if name in served:
                terminal.last_kind = kind
            else:  # One that is shut out may also make up for what the cell has learned of others.
                terminal.correction.recover(handicap_db if name in out_of_coverage else 0)
        for other, correction in self._of_cell.items():
            correction.idle_slots = 0 if served and other == kind else correction.idle_slots + 1
            if correction.idle_slots > _PATIENCE:
                correction.recover(0)

    def acknowledge(self, acks: Mapping[Any, bool]) -> None:
        """Learn whether terminals received their last blocks. One never served says nothing."""
        for name, is_received in acks.items():
            if terminal := self._terminals.get(name):
                terminal.correction.learn(is_received)
                self._of_cell[terminal.last_kind].learn(is_received)

    def keep_only(self, names: Iterable[Any]) -> None:
        """Forget the terminals that have left."""
        self._terminals = {name: self._terminals[name] for name in names if name in self._terminals}
