"""The base of the two parts of a terminal that anyone can write: its estimator and its scheme."""

import copy
from typing import Any, Self

from common.types import Complex
from gmmfb.fitting.training import SchemeTraining


class Part:
    """It is fitted once, and then copied for each terminal.

    Attributes:
        name: for results.
        label: for plots; by default the name.
        version: any text. With one, its results are kept on disk until you change the text.
        terminal_snr_db: the SNR in dB of the terminal that a copy serves. It is set after `fit`.
    """

    name: str
    label: str | None = None
    version: str | None = None
    terminal_snr_db: float
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """Note the constructor's arguments, so that a study can sweep them."""
        part = super().__new__(cls)
        vars(part)["_arguments"] = arguments, keywords
        return part

    def fit(self, training: SchemeTraining) -> None:
        """Learn from the uplink. By default there is nothing to learn.

        Args:
            training: has the uplink as `training.train_bands`, (samples, subbands, n_rx, n_tx). A
                fit that reads `training.point` is made again for each operating point.
        """

    def cell_pilots(self, slot: int) -> Complex | None:
        """Choose the pilots that all terminals of a cell hear. By default `training.pilots`.

        A scheme is asked only if it observes pilots, and no estimate.

        Args:
            slot: its number.

        Returns:
            (subbands or 1, n_tx, n_p), or None for a slot without pilots. Each pilot has a power
            of at most 1, and one of zeros is neither sent nor counted.
        """
        raise NotImplementedError

    def copy_for_terminal(self, snr_db: float) -> Self:
        """Make the copy for one terminal. Define this to choose what the copies share.

        Args:
            snr_db: the terminal's SNR.

        Returns:
            By default a deep copy. In a run, such copies share large arrays until one writes to
            them, and all that cannot be copied, such as a session of ONNX Runtime.
        """
        copied = copy.deepcopy(self)
        vars(copied)["terminal_snr_db"] = snr_db
        return copied


def defines(part: Part | type[Part], member: str) -> bool:
    """Tell whether a part has its own version of an optional method, and not data of that name."""
    part = vars(part).get("wrapped_part", part)
    classes = (part if isinstance(part, type) else type(part)).__mro__
    # The last class that has the member is the public one, with the default.
    versions = [vars(kind)[member] for kind in classes if member in vars(kind)]
    return callable(getattr(classes[0], member)) and len(versions) > 1
