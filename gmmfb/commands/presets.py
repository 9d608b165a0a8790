"""`GMMFB_PRESET`: other defaults for `setup` and `fleet`, so that one setting starts a cell."""

from typing import Any

PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "5g": {
        # A cell of its own, since the data folder may have a `default` one of another kind.
        "setup": {
            "cell": "5g",
            "scenario": "nr",
            "link": "nr",
            "pilots": 32,
            "refine": "multi-user",
        },
        "fleet": {
            "cell": "5g",
            "terminals": 10,
            "rate": 5,
            "report_bytes": 14,
            "differential": True,
            "report_gain": True,
            "schedule_rate": 5,
        },
    }
}
