"""Joint precoders for terminals that are known only by their reports and SNRs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bs_server.design.model import FeedbackModel
from common.errors import InvalidInputError, unknown_name
from common.mimo.fast_rates import MeanRate
from common.mimo.hermitian import adjoint, strongest_eigen
from common.mimo.pilots import noise_variance
from common.parallel import single_threaded_blas
from common.protocol.index import index_size
from common.types import Complex

JointMethod: TypeAlias = Literal["wmmse", "rci"]
_ERROR_DRAWS = 32


@dataclass(frozen=True, eq=False)
class JointPrecoders:
    """Precoders (terminals, n_tx, streams) of total power 1, or such for each subband.

    Attributes:
        sum_rates: the mean sum rate over the likely channels in bit/s/Hz, at the start and after
            each iteration.
    """

    precoders: Complex
    sum_rates: tuple[float, ...]

    @property
    def expected_sum_rate(self) -> float:
        return self.sum_rates[-1]


def _unit_power(precoders: Complex) -> Complex:
    return precoders / np.linalg.norm(precoders)


def _side_by_side(precoders: Complex) -> Complex:
    return precoders.transpose(1, 0, 2).reshape(precoders.shape[1], -1)


def regularised_inversion(directions: Complex, grams: Complex) -> Complex:
    """`(sum(grams) + streams I)^-1 directions`, with equal power for every terminal.

    Args:
        directions: (terminals, n_tx, streams): where each terminal is thought to be.
        grams: (terminals, n_tx, n_tx): each terminal's mean `H^H H` over its noise variance.
    """
    terminals, n_tx, streams = directions.shape
    precoders = np.linalg.solve(grams.sum(axis=0) + terminals * streams * np.eye(n_tx), directions)
    return precoders / np.linalg.norm(precoders, axis=(1, 2), keepdims=True) / terminals**0.5


def _inversion_start(terminals: Sequence[MeanRate], indices: Sequence[int]) -> Complex:
    n_tx = terminals[0].n_tx
    streams = min(terminals[0].n_rx, n_tx)
    grams = np.array([terminal.mean_gram() / terminal.noise_variance for terminal in terminals])
    values, vectors = strongest_eigen(grams, n_tx)
    modes = vectors * np.sqrt(np.maximum(values, 1e-9 * values[:, :1]))[:, None, :]
    # Terminals that share an index take turns at its eigenmodes. With equal precoders they would
    # jam each other, at a saddle point that WMMSE cannot leave.
    sharers = Counter(indices)
    directions = [
        modes[at][:, (indices[:at].count(index) + sharers[index] * np.arange(streams)) % n_tx]
        for at, index in enumerate(indices)
    ]
    return regularised_inversion(np.array(directions), grams)


def _evaluate(terminals: Sequence[MeanRate], precoders: Complex) -> tuple[float, Complex, Complex]:
    """The mean sum rate, and A and B of the weighted-MSE problem `min tr(M^H A M - 2 Re B^H M)`.

    With T a terminal's received covariance and N the same without its own signal, the MMSE filter
    U and the weight W satisfy `U W U^H = N^-1 - T^-1` and `U W = N^-1 H M`. So both terms come
    from the gradient of the single-user rate, taken with and without the terminal's own precoder.
    """
    rate, everyone = 0.0, _side_by_side(precoders)
    quadratic, linear = np.zeros((len(everyone),) * 2, complex), np.empty_like(precoders)
    for at, terminal in enumerate(terminals):
        total, with_own = terminal(everyone)
        others, without_own = terminal(_side_by_side(np.delete(precoders, at, axis=0)))
        rate += total - others
        quadratic += without_own - with_own
        linear[at] = without_own @ precoders[at]
    return rate / np.log(2), quadratic, linear


def _minimiser(quadratic: Complex, linear: Complex) -> Complex:
    """`(A + mu I)^-1 B` with the smallest mu that keeps the power limit, scaled up to the limit."""
    values, vectors = np.linalg.eigh(quadratic)
    values = np.maximum(values, 1e-7 * abs(values[-1]) + 1e-100)
    rotated = adjoint(vectors) @ linear
    energies = (np.abs(rotated) ** 2).sum(axis=(0, 2))
    for _ in range(50):
        # Newton's method on 1 / sqrt(power), which is nearly linear in mu, rises to the root.
        power = (energies / values**2).sum()
        if power < 1 + 1e-6:
            break
        values = values + (power**0.5 - 1) * power / (energies / values**3).sum()
    return _unit_power(vectors @ (rotated / values[:, None]))


def wmmse(
    terminals: Sequence[MeanRate], start: Complex, iterations: int = 25, tolerance: float = 1e-4
) -> JointPrecoders:
    """WMMSE on the sample average over each terminal's likely channels.

    Each iteration first tries to overshoot along its last move, since plain WMMSE creeps at high
    SNR, and takes the plain step if that does not raise the sum rate.
    """
    precoders = previous = start
    rate, quadratic, linear = _evaluate(terminals, start)
    rates, streak = [float(rate)], 0
    for _ in range(iterations):
        plain = _minimiser(quadratic, linear)
        candidate = _unit_power(plain + streak / (streak + 2) * (plain - previous))
        rate, quadratic, linear = _evaluate(terminals, candidate)
        if streak and rate < rates[-1]:
            candidate, streak = plain, 0
            rate, quadratic, linear = _evaluate(terminals, candidate)
        if not rate >= rates[-1]:  # A plain step only falls by rounding, at a stationary point.
            break
        precoders, previous, streak = candidate, plain, streak + 1
        rates.append(float(rate))
        if rate - rates[-2] < tolerance * rate:
            break
    return JointPrecoders(precoders, tuple(rates))


@single_threaded_blas()
def precoders_for(
    likely_channels: Sequence[Complex],
    indices: Sequence[int],
    snr_db: Sequence[float],
    method: JointMethod = "wmmse",
) -> JointPrecoders:
    """Joint precoders from each terminal's likely channels, (count, n_rx, n_tx) or bands."""
    if method not in ("wmmse", "rci"):
        raise InvalidInputError(unknown_name("method", method, ["wmmse", "rci"]))
    terminals = [
        MeanRate(channels, noise_variance(snr))
        for channels, snr in zip(likely_channels, snr_db, strict=True)
    ]
    start = _inversion_start(terminals, list(indices))
    return wmmse(terminals, start) if method == "wmmse" else wmmse(terminals, start, iterations=0)


def _likely_channels(model: FeedbackModel, report: int | bytes, snr_db: float) -> Complex:
    """(count, subbands or 1, n_rx, n_tx): what a report may stand for.

    A refined one stands for its decoded stack, plus as much of its index's channels as it misses.
    """
    index, further = model.split(report)
    examples = model.channels_behind(index, snr_db)[:, None]
    if not further:
        return examples
    stack = model.refining().stack(index, further)
    error = model.report_error(index_size(model.gmm.bits) + len(further))
    draws = examples[np.arange(_ERROR_DRAWS) % len(examples)]
    energy = np.mean(np.abs(examples) ** 2) * examples[0].size
    known = (
        stack * ((1 - error) * energy * len(stack) / max(np.vdot(stack, stack).real, 1e-30)) ** 0.5
    )
    turns = np.exp(2j * np.pi * np.arange(_ERROR_DRAWS) / _ERROR_DRAWS)[:, None, None, None]
    return (
        np.pad(known, ((0, 0), (0, model.gmm.n_rx - known.shape[1]), (0, 0)))
        + error**0.5 * turns * draws
    )


def joint_precoders(
    model: FeedbackModel,
    indices: Sequence[int | bytes],
    snr_db: float | Sequence[float],
    method: JointMethod = "wmmse",
    *,
    subbands: bool = False,
) -> JointPrecoders:
    """Precoders to serve several terminals at once.

    Args:
        indices: each terminal's last index, or its last body, refined or not. They may be equal.
        snr_db: one for all terminals, or one each.
        method: `wmmse`, or `rci` for the regularised inversion that it starts from.
        subbands: give (terminals, subbands, n_tx, streams), which refined reports gain from.
    """
    if not len(indices) or np.size(snr_db) not in (1, len(indices)):
        raise InvalidInputError(
            f"{len(indices)} indices came with {np.size(snr_db)} SNRs; give at least one index, "
            "and one SNR for all or one each"
        )
    levels = np.broadcast_to(snr_db, len(indices)).tolist()
    likely = [_likely_channels(model, *pair) for pair in zip(indices, levels, strict=True)]
    reports = [model.split(report) for report in indices]
    sharing = [reports.index(report) for report in reports]
    if not subbands:
        return precoders_for(likely, sharing, levels, method)
    each = [
        precoders_for([own[:, at % own.shape[1]] for own in likely], sharing, levels, method)
        for at in range(max(own.shape[1] for own in likely))
    ]
    steps = range(max(len(one.sum_rates) for one in each))
    rates = [np.mean([one.sum_rates[: step + 1][-1] for one in each]) for step in steps]
    precoders = np.stack([one.precoders for one in each], axis=1)
    repeats = model.description.subbands // len(each)
    return JointPrecoders(np.repeat(precoders, repeats, axis=1), tuple(map(float, rates)))
