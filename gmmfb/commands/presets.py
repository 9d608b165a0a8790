"""`GMMFB_PRESET`: other defaults for `setup` and `fleet`, so that one setting starts a cell."""

from typing import Any

PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    # Compose's default. A fleet with a lifetime cannot keep step with a schedule, which 5g's must.
    "paper": {"setup": {"scheme": "gmm", "pilots": 8}, "fleet": {"lifetime": 300}},
    "churn": {"fleet": {"lifetime": 300}},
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
    },
}
