"""Reasons to distrust a fit, for its description's `warnings`."""

from bs_server.design.training_set import ENOUGH_HELD_OUT
from common.channels.cleaning import doubts_about_parts
from common.channels.structure import doubt_about_layout
from common.mimo.antennas import Panel
from common.protocol.messages import ModelDescription
from common.types import Complex

_TERMINALS_PER_ENTRY = 4
_WORTHWHILE_GAIN = 0.02


def doubts_about_channels(grid: Complex, panel: Panel) -> list[str]:
    """What the channels alone show."""
    n_rx, n_tx = grid.shape[-2:]
    if n_rx > n_tx:
        return [
            f"the channels have {n_rx} terminal antennas and only {n_tx} at the base station; if "
            "they are (samples, n_tx, n_rx), as an uplink is saved, pass channels.swapaxes(-1, -2) "
            "or exchange bs and mt in axes"
        ]
    layout = doubt_about_layout(grid, panel)
    return doubts_about_parts(grid[:64]) + ([layout] if layout else [])


def doubts_about_result(model: ModelDescription) -> list[str]:
    """What the fit's own figures show."""
    doubts, entries = [], 2**model.bits
    terminals, held_out = model.training_terminals or 0, model.held_out_terminals or 0
    if terminals < _TERMINALS_PER_ENTRY * entries:
        doubts.append(
            f"{terminals} terminals are too few to fit {entries} entries on, however many slots "
            f"and subbands each has; give {_TERMINALS_PER_ENTRY * entries} or more, or use fewer "
            "bits"
        )
    if held_out < ENOUGH_HELD_OUT:
        doubts.append(
            f"{held_out} held-out terminals are too few to tell what new ones will get, so "
            f"expected_nse may be far off; give {5 * ENOUGH_HELD_OUT} terminals or more"
        )
    best = max(model.operating_points, key=lambda one: one.expected_nse - one.no_feedback_nse)
    if best.expected_nse - best.no_feedback_nse < _WORTHWHILE_GAIN:
        remedy = "scheme=tuned" if model.scheme == "gmm" else "tuned with more pilots or bits"
        doubts.append(
            f"the model barely beats no feedback, with an nSE of {best.expected_nse:.3f} against "
            f"{best.no_feedback_nse:.3f} at {best.snr_db:g} dB; try {remedy}, and check the axes"
        )
    return doubts
