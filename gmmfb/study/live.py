"""The closed loop's cells on a running base station, which is left as it was found."""

import secrets
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from bs_server.design.scheduling.reports import Schedule
from common.types import Integers
from gmmfb.study.case import Sent
from mt_client import Operator, Terminal
from mt_client.lean import LeanConnection

Acks: TypeAlias = dict[int, bool]
"""Whether each terminal, by its position, received its block."""
Decide: TypeAlias = Callable[[Integers, Acks], Schedule]
"""From the samples that the terminals have just reported on, and the last acks, to a slot."""
Cells: TypeAlias = Callable[[Integers], AbstractContextManager[Decide]]
"""Opens a cell of new terminals, given the first sample of each one's track."""

_RETRY_SECONDS = 10
_MAX_AGE_SECONDS = 3600  # A simulation counts age in slots, however slow the machine.


@contextmanager
def live_cells(url: str, sent: Sent, delay: int, caution: float) -> Iterator[Cells]:
    """Import the model, and yield what opens a cell of new terminals that report over HTTP."""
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
                    Terminal(connection, name, snr_db, key)
                    for snr_db in sent.snrs_db[first_samples]
                ]
                positions = {terminal.id: place for place, terminal in enumerate(terminals)}

                def decide(samples: Integers, acks: Acks) -> Schedule:
                    for terminal, sample in zip(terminals, samples, strict=True):
                        terminal.send(sent.bodies[sample], int(sent.gains[sample]))
                    settings: dict[str, Any] = {
                        "delay": delay,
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
