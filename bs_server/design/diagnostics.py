"""Reasons to distrust a fit, for its description's `warnings`."""

from bs_server.design.training_set import ENOUGH_HELD_OUT, SMALL_SET_DIVISOR
from common.channels.diagnostics import doubts_about_parts
from common.channels.domains import doubts_about_domains, has_equal_rows, is_peaky
from common.channels.grids import distinct_terminals, whole_terminals
from common.channels.structure import doubt_about_layout
from common.mimo.antennas import Panel
from common.protocol.messages import ModelDescription
from common.types import Complex

_TERMINALS_PER_ENTRY = 4  # With fewer, entries learn single terminals by heart.
_WORTHWHILE_GAIN = 0.02  # In nSE, over no feedback.
_ENOUGH_TERMINALS = SMALL_SET_DIVISOR * ENOUGH_HELD_OUT
_SIGN_TERMINALS = 64  # Enough to see that a part is never negative.


def doubts_about_values(grid: Complex) -> list[str]:
    """Return the warnings that the reader gives on a file, for channels that came as an array."""
    n_rx, n_tx = grid.shape[-2:]
    if n_rx > n_tx:
        return [
            f"the channels have {n_rx} terminal antennas and only {n_tx} at the base station; if "
            "they are (samples, n_tx, n_rx), as an uplink is saved, exchange bs and mt in axes "
            "(in Python, channels.swapaxes(-1, -2))"
        ]
    doubts = doubts_about_parts(grid[:_SIGN_TERMINALS])
    for doubt in doubts_about_domains(grid):
        remedy = f". When the file is read, name that axis {doubt.other}" if doubt.other else ""
        doubts.append(doubt.cause + remedy)
    if has_equal_rows(grid):
        doubts.append(
            "all rows of the channels have equal norm, as eigenvectors do; rates and the nSE mean "
            "nothing for those, so judge by the SGCS, with layout=eigenvectors"
        )
    return doubts


def doubts_about_cell(grid: Complex, panel: Panel) -> list[str]:
    """Return a warning if a grid's terminals are not many, or not seen by this array."""
    terminals = whole_terminals(grid)
    distinct = distinct_terminals(terminals)
    if distinct < min(len(terminals) / 2, _ENOUGH_TERMINALS):
        return [
            f"the {len(terminals)} samples follow each other like one terminal's trace, and count "
            f"for about {distinct} terminals. So the terminals are too few to fit on or to judge "
            f"by; give {_ENOUGH_TERMINALS} or more, from across the cell"
        ]
    # With the ends swapped or with angles, the layout is not what is wrong.
    has_antennas = grid.shape[3] <= grid.shape[4] and not is_peaky(grid, 4)
    doubt = doubt_about_layout(grid, panel) if has_antennas else None
    return [doubt] if doubt else []


def doubts_about_result(model: ModelDescription) -> list[str]:
    """Return the warnings that a fit's own figures give rise to."""
    doubts = []
    entries = 2**model.bits
    terminals = model.training_terminals or 0
    held_out = model.held_out_terminals or 0
    if terminals < _TERMINALS_PER_ENTRY * entries:
        doubts.append(
            f"{terminals} terminals are too few to fit {entries} entries on, however many slots "
            f"and subbands each has; give {_TERMINALS_PER_ENTRY * entries} or more, or use fewer "
            "bits"
        )
    if held_out < ENOUGH_HELD_OUT:
        doubts.append(
            f"{held_out} held-out terminals are too few to tell what new ones will get, so "
            f"expected_nse may be far off; give {_ENOUGH_TERMINALS} terminals or more"
        )
    best = max(model.operating_points, key=lambda point: point.expected_nse - point.no_feedback_nse)
    gain = best.expected_nse - best.no_feedback_nse
    if gain < _WORTHWHILE_GAIN:
        verdict = "is worse than" if gain < 0 else "barely beats"
        cause = (
            "Its pilots and bits tell a terminal's channel too roughly to improve on one precoder"
        )
        remedy = "more pilots or bits"
        if model.scheme == "gmm":
            cause = (
                "The paper's entries suit their components, but with few bits or noisy pilots "
                "many terminals choose one that suits them less than one precoder"
            )
            remedy = f"scheme=tuned, or {remedy}"
        doubts.append(
            f"the model {verdict} no feedback, with an nSE of {best.expected_nse:.3f} against "
            f"{best.no_feedback_nse:.3f} at {best.snr_db:g} dB. {cause} for the whole cell; try "
            f"{remedy}, and check the axes and the array"
        )
    return doubts
