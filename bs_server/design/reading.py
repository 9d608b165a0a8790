"""What a report says of a terminal's channel. The scheduler and joint precoders both read it so."""

from dataclasses import dataclass

import numpy as np

from bs_server.design.model import AnyReport, FeedbackModel
from common.errors import InvalidInputError
from common.mimo.hermitian import times
from common.mimo.pilots import noise_variance
from common.mimo.small_matrices import strongest_rows
from common.protocol.index import GAIN_BITS, gain_power
from common.refine.stacks import singular_layers
from common.types import Complex

_POWER_VARIANCE = 0.5  # Of terminals' powers about their index's usual one, which counts as 1.
_SHARE_EXAMPLES = 32  # Channels on which the share of the energy in a report's layers is measured.


@dataclass(frozen=True, eq=False)
class Refined:
    """What the bytes after an index add.

    Attributes:
        rows: (subbands, rank, n_tx): the channel's strongest layers, first to last, at their likely
            energy.
        error: the share of that energy which lies in other directions than the rows.
        precoders: (subbands, n_tx, rank): for a terminal that is served alone.
    """

    rows: Complex
    error: float
    precoders: Complex


@dataclass(frozen=True, eq=False)
class Reading:
    """A report, read. Channels are at the scale at which the terminal's SNR applies.

    Attributes:
        examples: (count, n_rx, n_tx): training channels of its index, at the terminal's gain.
        entry: (n_tx, rank): its index's precoder.
        refined: None for a plain report.
    """

    examples: Complex
    entry: Complex
    refined: Refined | None


def _refined(model: FeedbackModel, stack: Complex, error: float, examples: Complex) -> Refined:
    """Turn a decoded stack, whose scale is arbitrary, into layers with the examples' energy."""
    subbands, rank, _ = stack.shape
    squared_values, rows, precoders = singular_layers(stack, model.link)
    if (model.link, model.refining().use) == ("nr", "single-user"):
        rows = rows * np.sqrt(squared_values)[..., None]  # They were sent as roots.

    sample = examples[:_SHARE_EXAMPLES]
    share_in_layers = strongest_rows(sample, rank)[0].sum() / np.vdot(sample, sample).real
    energy = share_in_layers * np.vdot(examples, examples).real / len(examples)
    scale = (energy * subbands / max(np.vdot(rows, rows).real, 1e-30)) ** 0.5
    return Refined(rows * scale, error, precoders)


def _power_factor(model: FeedbackModel, examples: Complex, snr_db: float, gain: int) -> float:
    """Return a terminal's likely power over that of its index's examples, given its gain level."""
    # The gain was measured on the pilots, so compare it with the examples' power there.
    observations = times(examples, model.gmm.pilots)
    usual_power = np.mean(np.abs(observations) ** 2) + 1e-30
    measured = gain_power(gain) / usual_power
    # Far below the noise a measured power is mostly noise, so it counts less against the usual one.
    samples = observations[0].size * model.description.subbands
    measuring_variance = (noise_variance(snr_db) / usual_power) ** 2 / samples
    trust = _POWER_VARIANCE / (_POWER_VARIANCE + measuring_variance)
    return float(1 + trust * (measured - 1))


def read_report(
    model: FeedbackModel, report: AnyReport, snr_db: float, gain: int | None
) -> Reading:
    """Read any kind of report. Without a `gain` level, the terminal has its index's usual one."""
    index, _ = model.split(report)
    examples = model.channels_behind(index, snr_db)
    if gain is not None:
        if not 0 <= gain < 2**GAIN_BITS:
            raise InvalidInputError(f"the gain {gain} is out of range; give a level from 0 to 31")
        examples = examples * _power_factor(model, examples, snr_db, gain) ** 0.5
    entry = model.precoder(index, snr_db)
    decoded = model.decode(report)
    if decoded is None:
        return Reading(examples, entry, None)

    # A weak terminal refines a poor estimate, so the error depends on the SNR that it really has.
    stack, error = decoded
    actual_snr_db = snr_db + 10 * np.log10(np.mean(np.abs(examples) ** 2) + 1e-30)
    error += (1 - error) * model.estimation_error(actual_snr_db)
    return Reading(examples, entry, _refined(model, stack, error, examples))
