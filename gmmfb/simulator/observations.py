"""What each terminal's `encode` gets in a slot, and the channel that its gains are measured on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from common.mimo.hermitian import adjoint
from common.mimo.pilots import noise_variance
from common.mimo.shrinkage import estimate_by_shrinkage
from common.types import Complex
from gmmfb.schemes.scheme import Scheme, observed_by
from gmmfb.terminal.acquisition import Burst, TerminalBatch
from gmmfb.terminal.receiver import Receiver


class Observed(NamedTuple):
    """What a batch of terminals has made of a slot.

    Attributes:
        inputs: what each one's `encode` gets.
        channels: computes what each takes its channel to be, (terminals, subbands, n_rx, n_tx).
        are_estimates: the NMSE of those is of interest.
    """

    inputs: Any
    channels: Callable[[], Complex]
    are_estimates: bool = False


def _inputs(scheme: Scheme, batch: TerminalBatch, seen: dict[str, Any]) -> Any:
    """Gather what a scheme observes: one array, or a tuple for each terminal."""
    seen = seen | {"terminal": batch.terminals, "slot": [batch.state.slot] * len(batch.places)}
    if "channel" in observed_by(scheme):
        seen["channel"] = batch.scaled(batch.state.channels[batch.places])
    if isinstance(scheme.observes, str):
        return seen[scheme.observes]
    places = range(len(batch.places))
    return [tuple(seen[name][place] for name in scheme.observes) for place in places]


def _linear_estimates(
    observations: Complex, pilots: Complex, usual_channel: Complex, noise: float
) -> Complex:
    """Estimate channels from few pilots, by the LMMSE filter of the cell's mean covariance."""
    covariance = adjoint(usual_channel) @ usual_channel / observations.shape[2]
    observed = adjoint(pilots) @ covariance
    noisy = observed @ pilots + noise * np.eye(pilots.shape[-1])
    return observations @ np.linalg.solve(noisy, observed).astype(np.complex64)


def through_cell_pilots(
    scheme: Scheme,
    batch: TerminalBatch,
    receiver: Receiver,
    burst: Burst | None,
    ahead: int,
    usual_channel: Complex,
) -> Observed:
    """Observe the pilots that the whole cell hears, or none if the scheme needs none."""
    seen = {}
    if burst and "pilots" in observed_by(scheme):
        seen["pilots"] = batch.scaled(burst.observations[batch.places])
    if "estimate" in observed_by(scheme):
        if scheme.prediction_slots is None:
            seen["estimate"] = estimates = batch.estimates(receiver, ahead)
        else:
            by_slot = [batch.estimates(receiver, slots) for slots in scheme.prediction_slots]
            seen["estimate"] = np.stack(by_slot, axis=1)
            estimates = by_slot[(len(by_slot) - 1) // 2]
        return Observed(_inputs(scheme, batch, seen), lambda: estimates, are_estimates=True)

    def channels() -> Complex:
        if burst is None:
            return batch.scaled(batch.state.channels[batch.places])
        noise = noise_variance(batch.snr_db) / receiver.energy
        return _linear_estimates(seen["pilots"], burst.pilots, usual_channel, noise)

    return Observed(_inputs(scheme, batch, seen), channels)


def through_own_pilots(
    scheme: Scheme, batch: TerminalBatch, receiver: Receiver, all_pilots: Sequence[Complex]
) -> Observed:
    """Let each terminal observe pilots F of its own, and estimate `H F` from them."""
    state = batch.state
    observations = []
    estimates = []
    for place, terminal, pilots in zip(batch.places, batch.terminals, all_pilots, strict=True):
        count = pilots.shape[-1]
        observation = state.observe(pilots, place, receiver.energy)
        noise = float(state.noise_variances[place]) / receiver.energy
        if receiver.estimator:
            estimator = state.acquisition.tracker(receiver, terminal, batch.snr_db).estimator
            estimate = estimator.estimate(observation, pilots, noise) @ pilots
        else:  # The cell's covariances say nothing about the channel behind such pilots.
            estimate = estimate_by_shrinkage(observation, np.eye(count), noise)
        scale = np.float32(state.interference_plus_noise[place] ** -0.5)
        observations.append(observation * scale)
        estimates.append(estimate * scale)

    def on_antennas() -> Complex:
        # A precoder F W has the gains of H F W, and that is what a terminal can measure.
        inverses = [np.linalg.pinv(pilots, rtol=1e-4) for pilots in all_pilots]
        return np.array(list(map(np.matmul, estimates, inverses)))

    inputs = _inputs(scheme, batch, {"pilots": observations, "estimate": estimates})
    return Observed(inputs, on_antennas)
