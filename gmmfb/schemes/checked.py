"""A user's `Scheme`, with a check on all that it returns."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from common.caches import array_bytes
from common.errors import InvalidInputError, unknown_name
from common.mimo.predictor import check_ahead
from common.protocol.chain import DifferentialBody
from common.types import Complex
from gmmfb.fitting.training import SchemeTraining
from gmmfb.parts.checked import MOST_POWER, USERS_CODE, CheckedPart, misfit
from gmmfb.parts.copying import Copier
from gmmfb.parts.part import defines
from gmmfb.parts.registry import Entry
from gmmfb.parts.shared_state import SharedState, variables_of
from gmmfb.schemes.scheme import OBSERVABLE, Scheme, observed_by

_ATTRIBUTES = ("observes", "is_stateless", "prediction_slots", "scales_with_snr", "service_model")
_AUDITED_REPORTS = 3
_LEAST_WEIGHT_BYTES = 512  # Smaller arrays outside a scheme are taken for constants.


def _are_alike(one: Complex | None, other: Complex | None) -> bool:
    if one is None or other is None:
        return one is other
    return one.shape == other.shape and np.allclose(one, other, atol=1e-4)


class CheckedScheme(CheckedPart, Scheme):
    """A user's scheme. It gets copies of all arrays, so it may write to them."""

    kind = "scheme"

    def __init__(self, name: str, entry: Entry, training: SchemeTraining) -> None:
        super().__init__(name, entry, training)
        scheme = self.wrapped_part
        for member in _ATTRIBUTES:
            setattr(self, member, getattr(scheme, member))
        with self.blamed("observes or prediction_slots"):
            for unknown in set(observed_by(scheme)) - set(OBSERVABLE):
                raise InvalidInputError(unknown_name("observation", unknown, OBSERVABLE))
            for ahead in () if scheme.prediction_slots is None else scheme.prediction_slots:
                check_ahead(ahead)
        has_pilots = "pilots" in observed_by(scheme) and "estimate" not in observed_by(scheme)
        if defines(scheme, "cell_pilots") and (defines(scheme, "pilots") or not has_pilots):
            raise InvalidInputError(
                f'scheme {name}: cell_pilots needs observes = "pilots", and no pilots(uplink) '
                "beside it; for an estimate from those pilots, give them to a ChannelEstimator"
            )

    def _checked_body(self, body: Any) -> Any:
        """Return a body as plain bytes or text, so that nothing travels beside its bits."""
        if body is None or defines(self, "stated_bits") or type(body) is DifferentialBody:
            return body
        if isinstance(body, bytes | bytearray):
            return bytes(memoryview(body))
        if isinstance(body, str) and not body.strip("01"):
            return "".join(body)
        raise InvalidInputError(
            f"scheme {self.name}: encode returned {body!r:.60}; return bytes, or a string of 0 and "
            "1, or None to stay silent"
        )

    def _precoder_fault(self, precoders: Complex) -> str | None:
        subbands, _, n_tx = self._band_shape
        if precoders.ndim > 4:
            return f"shape {precoders.shape}; return (slots, subbands or 1, {n_tx} ports, rank)"
        if fault := misfit(precoders, subbands, n_tx, "rank"):
            return fault
        powers = (np.abs(precoders) ** 2).sum(axis=(-2, -1)).max(axis=-1)
        if powers.max() > MOST_POWER:
            return (
                f"the transmit power {powers.max():.4g}; scale each subband's sum of |V|^2 to at "
                "most 1"
            )
        return None if powers.all() else "only zeros; return a precoder of power 1 for every body"

    def _encoded(self, step: str, observed: Any) -> Any:
        """Run a step of the terminal. The first ones are watched for variables that they change."""
        with USERS_CODE:
            common = self._common
            if "before" not in common:
                common |= {
                    "before": SharedState(self.wrapped_part),
                    "changed": {},
                    "watched": 0,
                    "audited": 0,
                }
            if common["watched"] >= _AUDITED_REPORTS:
                return self.call(step, copy.deepcopy(observed))
            common["watched"] += 1
            now = SharedState(self.wrapped_part)
            bodies = self.call(step, copy.deepcopy(observed))
            common["changed"] |= {one.words: one for one in now.changed()}
            return bodies

    def _decoded_apart(self, body: Any) -> Complex | None:
        """Decode at a copy of this station that no terminal has run beside. None if that fails."""
        station = self.copy_for_terminal(self.terminal_snr_db)
        with self._common["before"].as_before(list(self._common["changed"].values())):
            try:
                return station.checked_array(
                    "decode", station.call("decode", body), self._precoder_fault
                )
            except InvalidInputError:
                return None

    def encode(self, channel: Any) -> Any:
        """Make a report."""
        return self._checked_body(self._encoded("encode", channel))

    def encode_many(self, channels: Any) -> Sequence[Any] | None:
        """Make many reports, if the scheme can."""
        if not defines(self, "encode_many"):
            return None
        bodies = self._encoded("encode_many", channels)
        if bodies is not None and len(bodies) != len(channels):
            raise InvalidInputError(
                f"scheme {self.name}: encode_many returned {len(bodies)} bodies for "
                f"{len(channels)} channels; return one for each"
            )
        return None if bodies is None else list(map(self._checked_body, bodies))

    def decode(self, body: Any) -> Complex:
        """Return a report's precoders."""
        with USERS_CODE:
            changed = self._common.get("changed")
            apart = []
            if changed and self._common["audited"] < _AUDITED_REPORTS:
                self._common["audited"] += 1
                apart = [self._decoded_apart(body) for _ in range(2)]
            precoders = self.checked_array(
                "decode", self.call("decode", body), self._precoder_fault
            )
        # A decoder that draws at random differs even from itself, and so shows nothing.
        if changed and apart and _are_alike(*apart) and not _are_alike(apart[0], precoders):
            raise InvalidInputError(
                f"scheme {self.name}: decode depends on {' or '.join(changed)}, which encode "
                "changes, so more than the counted bits reaches the base station; keep a "
                "terminal's state in attributes of self, and what both ends need from fit on"
            )
        return precoders

    def pilots(self, uplink: Complex) -> Complex:
        """Return the pilots that the scheme chooses for a terminal."""
        return self.checked_array("pilots", self.call("pilots", uplink), self.pilot_fault)

    def observe_slot(self, channel: Any) -> None:
        """Show the scheme a slot without a report."""
        self.call("observe_slot", copy.deepcopy(channel))

    def terminal_estimates(self, channels: Any) -> Complex | None:
        """Return the scheme's own estimates, if it has any."""
        if not defines(self, "terminal_estimates"):
            return None
        returned = self.call("terminal_estimates", copy.deepcopy(channels))
        return self.checked_channels("terminal_estimates", returned, len(channels))

    def stated_bits(self, body: Any) -> float | None:
        """Return a report's bits."""
        return self.call("stated_bits", body)

    def service_gain(self, channel: Any) -> int:
        """Return the gain level that goes with a report."""
        return self.call("service_gain", copy.deepcopy(channel))

    def lost_earlier(self, reports_since: int) -> None:
        """Tell the scheme that a report did not arrive."""
        self.call("lost_earlier", reports_since)

    def _cost(self, name: str) -> Any:
        """Return a cost that the scheme states. It may have data of that name instead."""
        if not callable(getattr(self.wrapped_part, name)):
            return None
        value = self.call(name)
        with self.blamed(name):
            return None if value is None else float(value)

    def download_bytes(self) -> int | None:
        """Return what a terminal must download, or None if its weights cannot be counted."""
        counted = self._cost("download_bytes")
        if defines(self, "download_bytes"):
            return counted
        outside = [one.get() for one in variables_of(self.wrapped_part)]
        is_outside = Copier(outside).opaque or array_bytes(outside) >= _LEAST_WEIGHT_BYTES
        return None if self._copier.opaque or (is_outside and not counted) else counted

    def parameter_count(self) -> int | None:
        """Return how many learned numbers a terminal holds."""
        return self._cost("parameter_count")

    def encode_flops(self) -> float | None:
        """Return the real operations of one report."""
        return self._cost("encode_flops")
