"""Warnings of the settings that were given, and that nothing uses."""

from collections.abc import Sequence
from typing import Any

from common.errors import warn_of_unused
from gmmfb.config.settings import OPTIONAL, settings_of
from gmmfb.config.sweep import FILE_UNITS, ChannelFile, Channels, Sweep
from gmmfb.experiments.kinds import needs_of


def _option(key: str, values: Any) -> str:
    """Write a setting as `key=value`, which the command line turns into its flag."""
    if isinstance(values, ChannelFile):
        return key
    listed = values if isinstance(values, list) else [values]
    texts = (f"{one:g}" if isinstance(one, float) else str(one).lower() for one in listed)
    return f"{key}={','.join(texts)}"


def warn_of_unused_settings(plans: Sequence[tuple[Sweep, set[str]]]) -> None:
    """Warn for sweeps, each with the settings that its methods use."""
    for sweep, used in plans:
        for key in (*OPTIONAL, *settings_of("method")):
            if key in used or key not in sweep.model_fields_set:
                continue
            values = getattr(sweep, key)
            # A value at the top of a study's file may be meant for its other sweeps.
            is_shared = any(key in keys and getattr(other, key) == values for other, keys in plans)
            if not is_shared or len(values) > 1:
                where = f" in {sweep.name}" if len(plans) > 1 else ""
                warn_of_unused(_option(key, values), f"for {', '.join(sweep.methods)}{where}")


def warn_of_unused_channels(channels: Channels, sweeps: Sequence[Sweep]) -> None:
    """Warn of the keys of a `[channels]` table that none of the sweeps needs."""
    needs = [needs_of(sweep) for sweep in sweeps]
    reasons: dict[str, str] = {}
    if not any(need.neighbours for need in needs):
        reasons |= dict.fromkeys(("sites", "neighbours", *FILE_UNITS), "outside a network")
    if not any(need.tracks for need in needs) and (channels.slots or 1) == 1:
        reasons["speeds"] = "without tracks, which a delay, a period or slots would ask for"
    if not any(need.own_uplink for need in needs):
        reasons["eval_uplink"] = "without a method that forms pilots from the uplink"
    if not any(need.downlink for need in needs):
        reasons["train_downlink"] = "without a method that ends in -dl"
    if channels.train and channels.array:
        reasons["scenario"] = "for a file whose array is given"
    for key, reason in reasons.items():
        if (value := getattr(channels, key)) is not None:
            warn_of_unused(_option(key, value), reason)
