"""A fitted method, as the simulator drives it. `gmmfb.methods` turns every method into one."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from bs_server.design.model import FeedbackModel
from common.mimo.hermitian import adjoint
from common.mimo.pilots import noise_variance
from common.mimo.shrinkage import estimate_by_shrinkage
from common.types import Complex
from gmmfb.channels.scene import Scene
from gmmfb.terminal.acquisition import PilotObservation
from gmmfb.terminal.timing import Timing

MOST_POWER = 1.001
"""Of a precoder or a pilot. It leaves room for single precision."""


class Sensed(NamedTuple):
    """What some terminals have made of their pilots.

    Attributes:
        inputs: what each one's `encode` gets.
        channels: gives what each takes its channel to be. Its gains are measured on this.
        pilots: how many each has observed; None if it is given its channel.
    """

    inputs: Any
    channels: Callable[[], Complex]
    pilots: float | None = None


def linear_estimates(sight: PilotObservation, pilots: Complex, usual_channel: Complex) -> Complex:
    """Estimate channels from few pilots, by the LMMSE filter of the cell's mean covariance."""
    n_rx = sight.view.channels.shape[2]
    covariance = adjoint(usual_channel) @ usual_channel / n_rx
    observed = adjoint(pilots) @ covariance
    noisy = observed @ pilots + noise_variance(sight.snr_db) * np.eye(pilots.shape[1])
    return sight.observe(pilots) @ np.linalg.solve(noisy, observed).astype(np.complex64)


def through_own_pilots(
    sight: PilotObservation, stations: Sequence["Codec"], uplink_snr_db: float | None
) -> Sensed:
    """Let each base-station end choose pilots F from the uplink, and estimate `H F` from them."""
    assert uplink_snr_db is not None
    view = sight.view
    estimates = []
    all_pilots = []
    for place, station in zip(sight.places, stations, strict=True):
        uplink = view.acquisition.soundings(view.terminals[place], view.slot, uplink_snr_db)
        pilots = station.own_pilots(uplink).astype(np.complex64)
        count = pilots.shape[-1]
        observation = view.channels[place] @ pilots + view.noise(count)[place]
        noise = view.noise_variances[place]
        estimate = estimate_by_shrinkage(observation, np.eye(count), noise)
        estimates.append(estimate * np.float32(view.interference_plus_noise[place] ** -0.5))
        all_pilots.append(pilots)

    def on_antennas() -> Complex:
        # A precoder F W has the gains of H F W, and that is what a terminal can measure.
        inverses = [np.linalg.pinv(pilots, rtol=1e-4) for pilots in all_pilots]
        return np.array(list(map(np.matmul, estimates, inverses)))

    return Sensed(estimates, on_antennas, np.mean([pilots.shape[-1] for pilots in all_pilots]))


class Codec:
    """Both ends of a method. By default it reports the shared estimate, in a string of bits.

    Attributes:
        model: the service's, if the reports are ones that a base station takes.
        has_own_pilots: the base station sends pilots for each terminal alone.
        on_all_ports: it uses the shared estimate, and so can predict.
        has_estimates: `Sensed.channels` are estimates whose NMSE is of interest.
        is_ideal: the base station gets the channel itself, in the slot in which it is used.
        scales_with_snr: its report depends only on the channel over the noise, and it keeps no
            state. Terminals of any SNRs can then be encoded in one batch.
        copy_bytes: what each terminal's copy takes.
        terminal_snr_db: that of the terminal that a copy serves.
    """

    model: FeedbackModel | None = None
    has_own_pilots = False
    on_all_ports = False
    has_estimates = False
    is_ideal = False
    scales_with_snr = False
    copy_bytes = 0
    terminal_snr_db: float

    def on(self, scene: Scene, timing: Timing) -> "Codec":
        """Return the codec for some terminals. Only one that works on whole tracks needs them."""
        return self

    def for_terminal(self, snr_db: float) -> Self:
        """Make the copy for one end of one terminal's link."""
        end = copy.copy(self)
        end.terminal_snr_db = snr_db
        return end

    def furthest_ahead(self, timing: Timing) -> int:
        """Return how far its terminals predict."""
        return timing.ahead if self.on_all_ports else 0

    def sense(self, sight: PilotObservation, stations: Sequence[Self]) -> Sensed:
        """Observe pilots. `stations` are the base station's ends, which may choose them."""
        estimates = sight.estimates()
        is_given = sight.view.acquisition.estimator.is_given
        return Sensed(estimates, lambda: estimates, None if is_given else estimates.shape[-1])

    def own_pilots(self, uplink: Complex) -> Complex:
        """Choose a terminal's pilots (subbands or 1, n_tx, n_p) from its past uplink."""
        raise NotImplementedError

    def encode(self, channel: Any) -> Any:
        """Make a report from one of `Sensed.inputs`, or return None to stay silent."""
        raise NotImplementedError

    def encode_many(self, channels: Any) -> Sequence[Any] | None:
        """Make the reports of many terminals at once, or return None if it keeps state."""
        return None

    def lost(self) -> None:
        """Learn, at the terminal, that the last report did not arrive."""

    def bits(self, body: Any) -> float | None:
        """Return a body's size, or None if the method has no bit stream."""
        return len(body) if isinstance(body, str) else 8 * len(body)

    def gain(self, channel: Any) -> int:
        """Return the gain level that goes with one of the service's reports."""
        raise NotImplementedError

    def decode(self, body: Any) -> Complex:
        """Return precoders ([slots,] subbands or 1, n_tx, rank)."""
        raise NotImplementedError

    def receive(self, body: Any) -> Any:
        """Take a body in, at the base station. Return what it then holds of the terminal."""
        precoders = self.decode(body)
        return precoders if precoders.ndim == 4 else precoders[None]

    def peek(self, body: Any) -> Any:
        """Return what `receive` would, without taking the body in."""
        return copy.copy(self).receive(body)

    def precoders(self, held: Any, step: int) -> Complex:
        """Return the precoders of what is held, for the `step`th slot in which it is used."""
        return held[min(step, len(held) - 1)]

    def costs(self) -> dict[str, float | None]:
        """Return the costs that the simulator cannot count, such as `download_bytes`."""
        return {}

    def terminal_options(self) -> dict[str, Any]:
        """Return the arguments of a `Terminal` that sends the service's reports."""
        return {}

    def settings_read(self) -> set[str]:
        """Return the settings that a user's code has read so far."""
        return set()
