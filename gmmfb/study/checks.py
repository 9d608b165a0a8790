"""Refuse a point that cannot run, before anything is computed."""

from bs_server.design.settings import check_sample_count
from common.errors import InvalidInputError, warn
from common.mimo.pilots import check_pilot_count
from common.mimo.predictor import MOST_AHEAD
from gmmfb.channels.dataset import Dataset, TrackGenerator
from gmmfb.config.settings import Point
from gmmfb.experiments.kinds import experiment_of
from gmmfb.experiments.outcome import Outcome
from gmmfb.experiments.rows import Request
from gmmfb.fitting.fits import named_dft_pilots
from gmmfb.fitting.training import Training
from gmmfb.parts.part import defines
from gmmfb.schemes.catalogue import find_method

_LEAST_CAPTURED = 0.8  # Beams that take less of the power cost over a tenth of the throughput.
_AUDITED = ("reports", "power", "gain", "conjugate_gain")
_LEAST_POWER = 0.8
_CONJUGATE_LEAD = 1.3


def _check(point: Point, data: Dataset) -> None:
    _, method, estimator = Request.of(point)
    source = data.source()
    if "bits" in method.uses:
        check_sample_count(data.train.shape[0] * data.train.shape[1], 2**point.bits)
    check_pilot_count(point.pilots, data.panel.n_tx)
    if point.pilot_set not in ("learned", "cell"):
        named_dft_pilots(data.panel, point.pilots, point.pilot_set)
    if point.pilot_beams:
        check_pilot_count(point.pilot_beams, data.panel.n_tx)
        if defines(estimator.part, "cell_pilots") and "estimator" in method.uses:
            raise InvalidInputError(
                f"pilot_beams and the estimator {point.estimator} both choose the pilots; give "
                "each a sweep of its own"
            )
    if point.report_period % point.pilot_period and "report_period" not in point.free:
        raise InvalidInputError(
            f"a report needs new pilots, but its period of {point.report_period} is no multiple of "
            f"the pilots' {point.pilot_period}; give such a report_period, or a budget"
        )
    experiment_of(point).check(point, data)
    if point.ahead > MOST_AHEAD:
        raise InvalidInputError(
            f"the terminals would predict {point.ahead} slots ahead, and the most is {MOST_AHEAD}; "
            "lower the delay or the report period"
        )
    if point.speed is not None and not isinstance(data.scored, TrackGenerator):
        raise InvalidInputError("speed is for generated channels; drop it or the files")
    if method.downlink and data.on_downlink is None:
        raise InvalidInputError("methods ending in -dl need train_downlink; give it or drop them")
    if method.has_own_pilots and defines(estimator.part, "cell_pilots"):
        raise InvalidInputError(
            f"{point.method} and the estimator {point.estimator} both choose the pilots; give that "
            "method a sweep with another estimator"
        )
    if method.has_own_pilots and source.uplink_slots is None:
        raise InvalidInputError(
            f"{point.method} forms each terminal's pilots from its own uplink; give that of the "
            "evaluation terminals with eval_uplink=FILE, or use generated channels"
        )
    if method.check and not point.free:  # A search leaves out the settings that cannot run.
        method.check(Training(data.training, point.seed, method.version), point)


def obstacle(point: Point, data: Dataset) -> InvalidInputError | None:
    """Return why a point cannot run, or None if it can."""
    try:
        _check(point, data)
    except InvalidInputError as reason:
        return reason
    return None


def check_point(point: Point, data: Dataset, is_live: bool) -> None:
    """Refuse a point that does not suit the channels or a `live` base station, and warn."""
    _check(point, data)
    method = find_method(point.method)
    if is_live and not method.is_served:
        raise InvalidInputError(
            f"a base station does not take the reports of {point.method}; drop --url, or use the "
            "methods gmm, tuned, refined-y or differential-y"
        )
    if point.predict and not point.ahead and "report_period" not in point.free:
        warn("predict changes nothing where a report is used at once; give a delay")
    if method.remembers and data.source().slots == 1 and not data.network:
        warn(
            f"every report of {point.method} is a fresh one on tracks of 1 slot; name a time axis, "
            "or generate more slots"
        )


def warn_of_outcome(outcome: Outcome) -> None:
    """Warn of a row whose figures are likely to mislead."""
    run = outcome.chosen or outcome.point
    most_layers = find_method(run.method).most_layers
    if most_layers and (asked := outcome.point.max_rank or 0) > most_layers(run):
        warn(
            f"combination {run.combination} of {run.method} has at most {most_layers(run)} layers, "
            f"so it cannot give max_rank={asked}; for more layers, give a lower combination"
        )
    if (share := outcome.figures.get("captured_power", 1)) < _LEAST_CAPTURED:
        warn(
            f"the {run.pilot_beams} beams of {outcome.point.method} miss {1 - share:.0%} of the "
            "evaluation channels' power; give more pilot_beams and a longer pilot_period, or an "
            "uplink that is more like them"
        )
    found = {
        name: float(outcome.values[name].mean()) for name in _AUDITED if name in outcome.values
    }
    if found.get("reports") == 0:
        warn(f"{run.method} never sent a report, since encode always returned None; return a body")
    if found.get("power", 1) < _LEAST_POWER:
        warn(
            f"the precoders of {run.method} have a mean power of {found['power']:.2g}, which "
            "wastes the rest; scale each subband's sum of |V|^2 to 1"
        )
    if found.get("conjugate_gain", 0) > _CONJUGATE_LEAD * found.get("gain", 0):
        warn(
            f"the conjugates of the precoders of {outcome.name()} would get "
            f"{found['conjugate_gain'] / found['gain']:.1f} times the signal; a precoder is the "
            "conjugate of a channel's row, so look for a missing or a spare conj()"
        )
