"""Joint precoders for terminals that are known only by their reports and SNRs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bs_server.design.model import AnyReport, FeedbackModel
from bs_server.design.reading import Reading, read_report
from common.errors import InvalidInputError, unknown_name
from common.mimo.fast_rates import MeanRate
from common.mimo.hermitian import adjoint, strongest_eigen
from common.mimo.pilots import noise_variance
from common.parallel import single_threaded_blas
from common.protocol.chain import Chain
from common.types import Complex

JointMethod: TypeAlias = Literal["wmmse", "rci"]
_ERROR_DRAWS = 32  # The channels that a refined report stands for.
_WEAKEST_MODE = 1e-9  # Of the strongest, so that no stream starts at exactly zero.
_LOWEST_EIGENVALUE = 1e-7  # Of the largest: the rates' gradients come in single precision.
_NEWTON_STEPS = 50
_POWER_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class JointPrecoders:
    """Precoders for terminals that are served at once.

    Attributes:
        precoders: (terminals, n_tx, streams), of total power 1; or (terminals, subbands, n_tx,
            streams), of total power 1 in each subband.
        sum_rates: the mean sum rate over the likely channels in bit/s/Hz, at the start and after
            each iteration.
    """

    precoders: Complex
    sum_rates: tuple[float, ...]

    @property
    def expected_sum_rate(self) -> float:
        """The mean sum rate of `precoders` over the likely channels, in bit/s/Hz."""
        return self.sum_rates[-1]


def _unit_power(precoders: Complex) -> Complex:
    return precoders / np.linalg.norm(precoders)


def _side_by_side(precoders: Complex) -> Complex:
    """Turn (terminals, n_tx, streams) into one matrix (n_tx, terminals * streams)."""
    return precoders.transpose(1, 0, 2).reshape(precoders.shape[1], -1)


def regularised_inversion(directions: Complex, grams: Complex) -> Complex:
    """Return `(sum(grams) + streams I)^-1 directions`, with equal power for every terminal.

    Args:
        directions: (terminals, n_tx, streams): where each terminal is thought to be.
        grams: (terminals, n_tx, n_tx): each terminal's mean `H^H H` over its noise variance.
    """
    terminals, n_tx, streams = directions.shape
    precoders = np.linalg.solve(grams.sum(axis=0) + terminals * streams * np.eye(n_tx), directions)
    return precoders / np.linalg.norm(precoders, axis=(1, 2), keepdims=True) / terminals**0.5


def _inversion_start(terminals: Sequence[MeanRate], indices: Sequence[int]) -> Complex:
    """Invert the terminals' strongest eigenmodes. Equal `indices` mark those that look alike."""
    n_tx = terminals[0].n_tx
    streams = min(terminals[0].n_rx, n_tx)
    grams = np.array([terminal.mean_gram() / terminal.noise_variance for terminal in terminals])
    values, vectors = strongest_eigen(grams, n_tx)
    modes = vectors * np.sqrt(np.maximum(values, _WEAKEST_MODE * values[:, :1]))[:, None, :]

    # Terminals that share an index take turns at its eigenmodes. With equal precoders they would
    # jam each other, at a saddle point that WMMSE cannot leave.
    sharers = Counter(indices)
    directions = []
    for terminal, index in enumerate(indices):
        earlier_sharers = indices[:terminal].count(index)
        picks = (earlier_sharers + sharers[index] * np.arange(streams)) % n_tx
        directions.append(modes[terminal][:, picks])
    return regularised_inversion(np.array(directions), grams)


def _evaluate(terminals: Sequence[MeanRate], precoders: Complex) -> tuple[float, Complex, Complex]:
    """The mean sum rate, and A and B of the weighted-MSE problem `min tr(M^H A M - 2 Re B^H M)`.

    With T a terminal's received covariance and N the same without its own signal, the MMSE filter
    U and the weight W satisfy `U W U^H = N^-1 - T^-1` and `U W = N^-1 H M`. So both terms come
    from the gradient of the single-user rate, taken with and without the terminal's own precoder.
    """
    all_streams = _side_by_side(precoders)
    n_tx = len(all_streams)
    nats = 0.0
    quadratic = np.zeros((n_tx, n_tx), complex)
    linear = np.empty_like(precoders)
    for terminal, mean_rate in enumerate(terminals):
        other_streams = _side_by_side(np.delete(precoders, terminal, axis=0))
        rate_of_all, gradient_of_all = mean_rate(all_streams)
        rate_of_others, gradient_of_others = mean_rate(other_streams)
        nats += rate_of_all - rate_of_others
        quadratic += gradient_of_others - gradient_of_all
        linear[terminal] = gradient_of_others @ precoders[terminal]
    return nats / np.log(2), quadratic, linear


def _minimiser(quadratic: Complex, linear: Complex) -> Complex:
    """`(A + mu I)^-1 B` with the smallest mu that keeps the power limit, scaled up to the limit."""
    values, vectors = np.linalg.eigh(quadratic)
    values = np.maximum(values, _LOWEST_EIGENVALUE * abs(values[-1]) + 1e-100)
    rotated = adjoint(vectors) @ linear
    energies = (np.abs(rotated) ** 2).sum(axis=(0, 2))
    for _ in range(_NEWTON_STEPS):
        # Newton's method on 1 / sqrt(power), which is nearly linear in mu, rises to the root.
        power = (energies / values**2).sum()
        if power < 1 + _POWER_TOLERANCE:
            break
        values = values + (power**0.5 - 1) * power / (energies / values**3).sum()
    return _unit_power(vectors @ (rotated / values[:, None]))


def wmmse(
    terminals: Sequence[MeanRate], start: Complex, iterations: int = 25, tolerance: float = 1e-4
) -> JointPrecoders:
    """Run weighted MMSE (WMMSE) precoding on the average over each terminal's likely channels.

    Plain WMMSE creeps at high SNR. So each iteration first tries to overshoot along its last move,
    and takes the plain step if that does not raise the sum rate.

    Args:
        terminals: each one's mean rate over its likely channels.
        start: (terminals, n_tx, streams), of total power 1.
        iterations: the most to take.
        tolerance: stop when an iteration raises the sum rate by less than this share.
    """
    precoders = start
    last_plain = start
    rate, quadratic, linear = _evaluate(terminals, start)
    rates = [float(rate)]
    streak = 0  # Iterations since the last overshoot failed. The momentum grows with it.
    for _ in range(iterations):
        plain = _minimiser(quadratic, linear)
        momentum = streak / (streak + 2)
        candidate = _unit_power(plain + momentum * (plain - last_plain))
        rate, quadratic, linear = _evaluate(terminals, candidate)
        if streak and rate < rates[-1]:
            candidate = plain
            streak = 0
            rate, quadratic, linear = _evaluate(terminals, candidate)
        if not rate >= rates[-1]:  # A plain step only falls by rounding, at a stationary point.
            break
        precoders = candidate
        last_plain = plain
        streak += 1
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
    ranks: Sequence[int] | None = None,
) -> JointPrecoders:
    """Design joint precoders from each terminal's likely channels.

    Args:
        likely_channels: for each terminal, (count, n_rx, n_tx) or bands.
        indices: equal numbers for terminals whose likely channels are the same.
        snr_db: each terminal's, in dB.
        method: `wmmse`, or `rci` for the regularised inversion that it starts from.
        ranks: the most streams for each terminal; by default as many as it has antennas.
    """
    if method not in ("wmmse", "rci"):
        raise InvalidInputError(unknown_name("method", method, ["wmmse", "rci"]))
    terminals = [
        MeanRate(channels, noise_variance(snr))
        for channels, snr in zip(likely_channels, snr_db, strict=True)
    ]
    start = _inversion_start(terminals, list(indices))
    if ranks is not None:  # WMMSE leaves a stream at zero that starts there.
        is_allowed = np.arange(start.shape[2]) < np.array(ranks)[:, None, None]
        start = _unit_power(np.where(is_allowed, start, 0))
    return wmmse(terminals, start) if method == "wmmse" else wmmse(terminals, start, iterations=0)


def _likely_channels(reading: Reading) -> Complex:
    """Return what a report may stand for, as (count, subbands or 1, n_rx, n_tx).

    A refined one stands for its decoded layers, plus as much of its index's channels as it misses.
    """
    examples = reading.examples[:, None]
    if reading.refined is None:
        return examples
    error = reading.refined.error
    missing_rows = examples.shape[2] - reading.refined.rows.shape[1]
    known = np.pad((1 - error) ** 0.5 * reading.refined.rows, ((0, 0), (0, missing_rows), (0, 0)))
    # The unknown part has phases that cancel on the mean.
    draws = examples[np.arange(_ERROR_DRAWS) % len(examples)]
    phases = np.exp(2j * np.pi * np.arange(_ERROR_DRAWS) / _ERROR_DRAWS)[:, None, None, None]
    return known + error**0.5 * phases * draws


def _reported_rank(reading: Reading) -> int:
    return reading.entry.shape[1] if reading.refined is None else reading.refined.rows.shape[1]


def _joined(by_subband: Sequence[JointPrecoders], subbands: int) -> JointPrecoders:
    """Join the subbands' designs into one for the band. A single design serves all subbands."""
    # A subband whose iterations ended early stays at its last rate.
    iterations = max(len(design.sum_rates) for design in by_subband)
    rates = [
        float(np.mean([design.sum_rates[: iteration + 1][-1] for design in by_subband]))
        for iteration in range(iterations)
    ]
    precoders = np.stack([design.precoders for design in by_subband], axis=1)
    return JointPrecoders(np.repeat(precoders, subbands // len(by_subband), axis=1), tuple(rates))


def joint_precoders(
    model: FeedbackModel,
    indices: Sequence[AnyReport],
    snr_db: float | Sequence[float],
    method: JointMethod = "wmmse",
    *,
    subbands: bool = False,
    gains: Sequence[int | None] | None = None,
) -> JointPrecoders:
    """Design precoders that serve several terminals at once, from their reports alone.

    They maximise Shannon's sum rate. On an `nr` model a terminal gets at most its report's rank.

    Args:
        model: the one that the terminals encoded with.
        indices: each terminal's last index, its last body, or its `Chain`. They may be equal.
        snr_db: in dB: one for all terminals, or one each.
        method: `wmmse` (weighted MMSE), or `rci` for the regularised inversion that it starts from.
        subbands: design for each subband, which refined reports gain from.
        gains: each terminal's gain level, 0 to 31, or None where it sent none.

    Returns:
        Precoders (terminals, [subbands,] n_tx, streams), and their expected sum rate.

    Example:
        >>> import numpy as np
        >>> from bs_server import fit, joint_precoders
        >>> from common import generate_channels
        >>> cell = generate_channels(500, np.random.default_rng(0), array=(8, 1), n_rx=2)
        >>> model = fit(cell.uplink, bits=3, snr_db=10)
        >>> joint_precoders(model, [1, 5, 6], snr_db=10).precoders.shape
        (3, 8, 2)
    """
    if not len(indices) or np.size(snr_db) not in (1, len(indices)):
        raise InvalidInputError(
            f"{len(indices)} indices came with {np.size(snr_db)} SNRs; give at least one index, "
            "and one SNR for all or one each"
        )
    snrs = np.broadcast_to(snr_db, len(indices)).tolist()
    gains = [None] * len(indices) if gains is None else gains
    if len(gains) != len(indices):
        raise InvalidInputError(
            f"{len(indices)} indices came with {len(gains)} gains; give one for each"
        )
    readings = [read_report(model, *sent) for sent in zip(indices, snrs, gains, strict=True)]
    likely = [_likely_channels(reading) for reading in readings]
    ranks = [_reported_rank(reading) for reading in readings] if model.link == "nr" else None
    reports = [report if isinstance(report, Chain) else model.split(report) for report in indices]
    first_alike = [reports.index(report) for report in reports]
    if not subbands:
        return precoders_for(likely, first_alike, snrs, method, ranks)

    by_subband = []
    for subband in range(max(channels.shape[1] for channels in likely)):
        # An index's channels have one subband, which stands for all.
        in_subband = [channels[:, subband % channels.shape[1]] for channels in likely]
        by_subband.append(precoders_for(in_subband, first_alike, snrs, method, ranks))
    return _joined(by_subband, model.description.subbands)
