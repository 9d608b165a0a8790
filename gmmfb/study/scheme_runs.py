"""Run a `Scheme` on a case: fit it, give each terminal two copies, and check their results."""

import copy
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from common.errors import GmmFeedbackError, InvalidInputError
from common.types import Complex
from gmmfb.study.case import MOST_POWER, Case, Feedback, SchemeTraining
from gmmfb.study.fingerprints import fingerprint
from gmmfb.study.scheme import Body, Scheme

_TIMED_REPORTS = 6
_OUR_FOLDER = str(Path(__file__).parent)


class SchemeRun(NamedTuple):
    """A fitted scheme, its feedback, and the bodies that were sent, by sample."""

    scheme: Scheme
    feedback: Feedback
    bodies: dict[int, Body]


@contextmanager
def blamed_on(name: str, step: str) -> Iterator[None]:
    """Name the scheme, its step and the line in any error that its own code raises."""
    try:
        yield
    except GmmFeedbackError as error:
        raise InvalidInputError(f"scheme {name} failed in {step}: {error}") from error
    except Exception as error:
        # The frames before the scheme's own are ours.
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if not frame.filename.startswith(_OUR_FOLDER)]
        place = f" ({theirs[0].filename}, line {theirs[0].lineno})" if theirs else ""
        raise InvalidInputError(
            f"scheme {name} failed in {step}{place}: {type(error).__name__}: {error}"
        ) from error


def _fitted(scheme: Scheme, case: Case) -> Scheme:
    """Fit a copy of a scheme. Points share the fit, unless it has read the point."""
    training = SchemeTraining(case)
    for_any_point = fingerprint(scheme, training)
    for_this_point = (for_any_point, repr(training.point), training.levels)
    training.depends_on_point = False
    with case.memo.lock(for_any_point):
        for key in (for_any_point, for_this_point):
            if (fitted := case.memo.values.get(key)) is not None:
                return fitted
        with blamed_on(case.point.method, "fit"):
            fitted = copy.deepcopy(scheme)
            fitted.fit(training)
        return case.memo.values.put(
            for_this_point if training.depends_on_point else for_any_point, fitted
        )


def _copy_for_terminal(fitted: Scheme, case: Case) -> Scheme:
    with blamed_on(case.point.method, "being copied for a terminal"):
        scheme = copy.deepcopy(fitted)
    vars(scheme)["terminal_snr_db"] = case.point.snr_db
    return scheme


def _checked_body(body: Any, name: str) -> Body:
    """Return a body as plain bytes or text, so that nothing travels beside its bits."""
    if isinstance(body, bytes | bytearray):
        return bytes(memoryview(body))
    if isinstance(body, str) and not body.strip("01"):
        return "".join(body)
    raise InvalidInputError(
        f"scheme {name}: encode returned {body!r:.60}; return bytes, or a string of 0 and 1"
    )


def _checked_precoders(returned: Any, name: str, subbands: int, n_tx: int) -> Complex:
    with blamed_on(name, "decode, whose result is no array of numbers"):
        precoders = np.array(np.asarray(returned), np.complex64)
    shape = precoders.shape
    if (
        len(shape) != 3
        or shape[0] not in (1, subbands)
        or shape[1] != n_tx
        or not 0 < shape[2] <= n_tx
    ):
        fault = f"shape {shape}; return ({subbands} subbands or 1, {n_tx} ports, rank)"
    elif not np.isfinite(precoders).all():
        fault = "NaN or infinite values; guard any division by a norm of 0"
    elif (power := (np.abs(precoders) ** 2).sum(axis=(1, 2)).max()) > MOST_POWER:
        fault = f"the transmit power {power:.4g}; scale each subband's sum of |V|^2 to at most 1"
    elif not power:
        fault = "only zeros; return a precoder of power 1 for every body"
    else:
        return precoders
    raise InvalidInputError(f"scheme {name}: decode returned {fault}")


def _encoded(fitted: Scheme, case: Case, channels: Complex) -> tuple[dict[int, Body], float]:
    """Return the body of each sample that has a report, and the processor time for one."""
    name = case.point.method
    samples = np.flatnonzero(case.timing.sends).tolist()
    seconds = []

    def encode(scheme: Scheme, sample: int) -> Body:
        started = time.thread_time()
        with blamed_on(name, "encode"):
            body = scheme.encode(channels[sample].copy())
        seconds.append(time.thread_time() - started)
        return _checked_body(body, name)

    scheme = _copy_for_terminal(fitted, case)
    with blamed_on(name, "encode_many"):
        many = scheme.encode_many(channels[samples])
    bodies = {}
    if many is None:
        arrives = case.timing.arrives.ravel()
        for sample in samples:
            if sample % case.grid.shape[1] == 0:  # A track starts.
                scheme = _copy_for_terminal(fitted, case)
            bodies[sample] = encode(scheme, sample)
            if not arrives[sample]:
                with blamed_on(name, "lost"):
                    scheme.lost()
    elif len(many) == len(samples):
        bodies = {
            sample: _checked_body(body, name) for sample, body in zip(samples, many, strict=True)
        }
        for sample in samples[:_TIMED_REPORTS]:  # A terminal encodes one at a time.
            encode(scheme, sample)
    else:
        raise InvalidInputError(
            f"scheme {name}: encode_many returned {len(many)} bodies for {len(samples)} channels; "
            "return one for each"
        )
    # The first call may have loaded code.
    return bodies, float(np.mean(seconds[1:] or seconds))


def _decoded(fitted: Scheme, case: Case, bodies: dict[int, Body]) -> Complex:
    """Return precoders (samples, subbands, n_tx, rank), which are zero where no report arrives."""
    name = case.point.method
    samples, subbands, _, n_tx = case.bands.shape
    by_sample = {}
    for sample in np.flatnonzero(case.timing.arrives).tolist():
        if sample % case.grid.shape[1] == 0:  # A track starts, and its first report arrives.
            scheme = _copy_for_terminal(fitted, case)
        with blamed_on(name, "decode"):
            returned = scheme.decode(bodies[sample])
        by_sample[sample] = _checked_precoders(returned, name, subbands, n_tx)

    rank = max(precoders.shape[2] for precoders in by_sample.values())
    padded = np.zeros((samples, subbands, n_tx, rank), np.complex64)
    for sample, precoders in by_sample.items():
        padded[sample, ..., : precoders.shape[2]] = precoders
    return padded


def run_scheme(scheme: Scheme, case: Case, estimates: Complex | None) -> SchemeRun:
    """Report every track of a case: from `estimates` of its bands, or else from the true ones."""
    fitted = _fitted(scheme, case)
    # All is encoded before anything is decoded, so a variable that the copies share is of no use.
    bodies, seconds = _encoded(fitted, case, case.bands if estimates is None else estimates)
    precoders = _decoded(fitted, case, bodies)

    bits = np.zeros(len(precoders))
    for sample, body in bodies.items():
        bits[sample] = len(body) if isinstance(body, str) else 8 * len(body)
    with blamed_on(case.point.method, "download_bytes"):
        download_bytes = int(fitted.download_bytes())
    feedback = Feedback(
        precoders, bits, estimates=estimates, download_bytes=download_bytes, encode_seconds=seconds
    )
    return SchemeRun(fitted, feedback, bodies)
