"""The closed loop's cells on a running base station, which is left as it was found."""

import secrets
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from bs_server.design.scheduling.reports import Schedule
from common.protocol.chain import Chain
from common.types import Booleans, Integers
from gmmfb.study.case import Case, Sent
from mt_client import Operator, Terminal
from mt_client.lean import LeanConnection

Acks: TypeAlias = dict[int, bool]
"""Whether each terminal, by its position, received its block."""
Decide: TypeAlias = Callable[[Integers, Acks], Schedule]
"""From the samples that the terminals have just seen, and the last acks, to a slot."""
Cells: TypeAlias = Callable[[Integers], AbstractContextManager[Decide]]
"""Opens a cell of new terminals, given the first sample of each one's track."""

_RETRY_SECONDS = 10
_MAX_AGE_SECONDS = 3600  # A simulation counts age in slots, however slow the machine.


class _Reporter:
    """Sends one track's reports as a terminal of the base station."""

    def __init__(
        self, terminal: Terminal, sent: Sent, arrives: Booleans, first_sample: int
    ) -> None:
        self.terminal = terminal
        self._sent = sent
        self._arrives = arrives
        self._first_sample = self._next_sample = first_sample

    def report_until(self, last_sample: int) -> None:
        """Send all that arrives up to a sample. If that has passed, the track starts again."""
        if last_sample < self._next_sample:
            self._next_sample = self._first_sample
        for sample in range(self._next_sample, last_sample + 1):
            if self._arrives[sample]:
                report = self._sent.bodies[sample]
                body = report.last_body() if isinstance(report, Chain) else report
                self.terminal.send(body, int(self._sent.gains[sample]))
        self._next_sample = last_sample + 1


@contextmanager
def live_cells(case: Case, sent: Sent, caution: float) -> Iterator[Cells]:
    """Import the model, and yield what opens a cell of new terminals that report over HTTP."""
    url = case.url
    assert url is not None
    arrives = case.timing.arrives.ravel()
    options: dict[str, Any] = {}
    if isinstance(first := sent.bodies[0], Chain):
        options = {"differential": True, "report_bytes": len(first.last_body())}
    with (
        Operator(url) as operator,
        closing(LeanConnection(url, _RETRY_SECONDS)) as connection,
        ExitStack() as undo,
    ):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.npz"
            sent.model.save(path)
            model = operator.import_model(path)["id"]
        undo.callback(operator.delete, "models", model)

        @contextmanager
        def cell(first_samples: Integers) -> Iterator[Decide]:
            name = f"simulation-{secrets.token_hex(4)}"
            key = operator.activate(name, model)["attach_key"]
            try:
                terminals = [
                    Terminal(connection, name, snr_db, key, **options)
                    for snr_db in sent.snrs_db[first_samples]
                ]
                reporters = [
                    _Reporter(terminal, sent, arrives, sample)
                    for terminal, sample in zip(terminals, first_samples, strict=True)
                ]
                positions = {terminal.id: place for place, terminal in enumerate(terminals)}

                def decide(samples: Integers, acks: Acks) -> Schedule:
                    for reporter, sample in zip(reporters, samples, strict=True):
                        reporter.report_until(sample)
                    settings: dict[str, Any] = {
                        "delay": case.point.delay,
                        "caution": caution,
                        "max_age": _MAX_AGE_SECONDS,
                    }
                    if acks:
                        settings["acks"] = {terminals[place].id: ack for place, ack in acks.items()}
                    slot = operator.schedule(name, **settings)
                    served = [positions[terminal] for terminal in slot["terminals"]]
                    return Schedule(
                        served,
                        slot["precoders"],
                        slot["layers"],
                        slot["expected_rates"],
                        slot.get("mcs"),
                    )

                yield decide
            finally:
                operator.delete("cells", name, force=True)

        yield cell
