"""The cell that a fleet runs against."""

import math
import time
from dataclasses import dataclass

from common import Gmm
from common.errors import InvalidInputError
from common.protocol.messages import ModelDescription
from mt_client import Operator, RefusedError, Terminal

_POLL_SECONDS = 0.5
_WIDEST_RANGE_DB = 200  # Bounds the list. SNRs beyond +-60 dB are refused later.


@dataclass(frozen=True)
class Target:
    """The cell as the fleet finds it. Without the operator's rights there is no `description`."""

    gmm: Gmm
    attach_key: str | None
    description: ModelDescription | None


def find_cell(
    operator: Operator, url: str, cell: str, attach_key: str | None, wait: float
) -> Target:
    """Look the cell up, waiting for up to `wait` seconds for it to exist."""
    deadline = time.monotonic() + wait
    while True:
        try:
            record = operator.get("cells", cell)
            break
        except RefusedError as error:
            if error.status in (401, 403) and attach_key:  # A terminal can still fetch the GMM.
                with Terminal(url, cell, 0, attach_key) as probe:
                    return Target(probe.gmm, attach_key, None)
            if error.status != 404 or time.monotonic() > deadline:
                raise
        time.sleep(_POLL_SECONDS)
    model = record["model"]
    description = ModelDescription.model_validate(operator.get("models", model)["description"])
    return Target(operator.gmm(model), attach_key or record["attach_key"], description)


def snr_choices(text: str | None, target: Target) -> tuple[float, ...]:
    """Read `5`, `0,10,20`, or `0:20` in steps of 1 dB. None stands for the model's SNRs."""
    if text is None:
        if target.description is None:
            return (0.0,)
        return tuple(point.snr_db for point in target.description.operating_points)
    try:
        if ":" in text:
            low, high = map(float, text.split(":"))
            steps = math.floor(min(high - low, _WIDEST_RANGE_DB))
            values = [low + step for step in range(steps + 1)]
        else:
            values = [float(part) for part in text.split(",")]
    except (ValueError, OverflowError):
        values = []
    if not values:
        raise InvalidInputError(f"cannot read --snr-db {text}; write it as 5, 0,10,20 or 0:20")
    return tuple(values)
