"""No fixed setting within a budget beats what the search chooses by more than 3%."""

import pytest

from gmmfb import run_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::common.GmmFeedbackWarning")]
BUDGET = 12
CHANNELS = {"array": "4x1x2", "rx": 2, "subbands": 4, "train_samples": 600}
SHARED = {"bits": 2, "link": "nr", "delay": 1, "predict": True, "warm_up": 8}
FIXED = [
    {"methods": "nr-etype2-y", "combination": [1, 3, 5], "report_period": [3, 6, 10]},
    {"methods": "nr-type1-y", "report_period": [1, 2]},
    {"methods": "differential-y", "report_bytes": [5, 11], "report_period": [4, 8]},
]


@pytest.mark.parametrize(
    ("channels", "run", "metric"),
    [
        (
            {"eval_samples": 48},
            {"kind": "simulate", "terminals": 4, "snr_db": 10},
            "cell_throughput",
        ),
        (
            {"sites": 1},
            {"kind": "network", "files_per_second": 1.2, "seconds": 8, "drops": 2},
            "user_throughput",
        ),
    ],
    ids=["cell", "light network"],
)
def test_the_choice_is_near_the_best_fixed_setting(channels, run, metric, tmp_path):
    sweeps = [{"methods": ["nr-y", "differential-y"], "budget": BUDGET}]
    sweeps += [fixed | {"max_rank": [1, 2]} for fixed in FIXED]
    study = SHARED | run | {"channels": CHANNELS | channels, "sweep": sweeps}
    rows = [row for row in run_study(study, tmp_path) if row["metric"] == metric]
    for chosen, side in zip(rows, ("nr-", "differential-"), strict=False):
        rivals = [
            row["value"]
            for row in rows[2:]
            if row["method"].startswith(side) and row["mean_bits"] <= BUDGET
        ]
        assert len(rivals) >= 4
        assert max(rivals) <= 1.03 * chosen["value"]
