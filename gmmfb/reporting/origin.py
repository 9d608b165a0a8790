"""What a saved result records, so that it can be made again."""

import json
import platform
from importlib.metadata import version
from typing import Any

from gmmfb.config.sweep import Channels, Sweep
from gmmfb.fitting.disk_cache import release_digest
from gmmfb.flags import running_command

_DIGEST_CHARACTERS = 12


def own_version() -> str:
    """Return our version. After its `+` is a hash of the code, which tells commits apart."""
    return f"{version('gmm-feedback')}+{release_digest()[:_DIGEST_CHARACTERS]}"


def versions() -> dict[str, str]:
    """Return the versions that the results were computed with."""
    packages = {name: version(name) for name in ("gmm-feedback", "numpy", "scipy", "numba")}
    return {"python": platform.python_version()} | packages | {"code": own_version()}


def origin_of(sweep: Sweep, data_hash: str, channels: Channels | None = None) -> dict[str, str]:
    """Return a sweep's `command`, `settings`, `seed`, `version` and `data_hash`, as text.

    The settings are a study, in JSON, with the `channels` unless they came as arrays.
    """
    settings: dict[str, Any] = sweep.model_dump(exclude_unset=True)
    if settings.get("median_snr_db"):
        del settings["snr_db"]  # It only mirrors the median's.
    if channels is not None:
        settings["channels"] = channels.model_dump(mode="json", exclude_defaults=True)
    return {
        "command": running_command() or "Python",
        "settings": json.dumps(settings),
        "seed": ",".join(map(str, sweep.seeds)),
        "version": own_version(),
        "data_hash": data_hash,
    }


def in_one_line(origin: dict[str, str]) -> str:
    """Write an origin for a comment, or for a picture's metadata."""
    return "; ".join(f"{key}: {' '.join(text.splitlines())}" for key, text in origin.items())
