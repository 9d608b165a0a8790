"""The closed loop's cells on a running base station, which is left as it was found."""

import secrets
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path

from bs_server.design.scheduling.reports import Schedule
from common.types import Integers
from gmmfb.study.case import Sent
from gmmfb.study.spec import Point
from mt_client import Operator, Terminal
from mt_client.lean import LeanConnection

_RETRY_SECONDS = 10
_MAX_AGE_SECONDS = 3600  # A simulation counts age in slots, however slow the machine.


@contextmanager
def live_cells(
    url: str, sent: Sent, point: Point, caution: float
) -> Iterator[Callable[[], AbstractContextManager[Callable[[Integers], Schedule]]]]:
    """Import the model, and yield what opens a cell of new terminals that report over HTTP."""
    with (
        Operator(url) as operator,
        closing(LeanConnection(url, _RETRY_SECONDS)) as link,
        ExitStack() as undo,
    ):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.npz"
            sent.model.save(path)
            model = operator.import_model(path)["id"]
        undo.callback(operator.delete, "models", model)

        @contextmanager
        def cell() -> Iterator[Callable[[Integers], Schedule]]:
            name = f"simulation-{secrets.token_hex(4)}"
            key = operator.activate(name, model)["attach_key"]
            try:
                terminals = [
                    Terminal(link, name, point.snr_db, key) for _ in range(point.terminals)
                ]

                positions = {terminal.id: place for place, terminal in enumerate(terminals)}

                def decide(samples: Integers) -> Schedule:
                    for terminal, sample in zip(terminals, samples, strict=True):
                        terminal.send(sent.bodies[sample], int(sent.gains[sample]))
                    slot = operator.schedule(
                        name, delay=point.delay, caution=caution, max_age=_MAX_AGE_SECONDS
                    )
                    served = [positions[terminal] for terminal in slot["terminals"]]
                    return Schedule(
                        served, slot["precoders"], slot["layers"], slot["expected_rates"]
                    )

                yield decide
            finally:
                operator.delete("cells", name, force=True)

        yield cell
