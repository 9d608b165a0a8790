"""A budget of bits: what is chosen within it, on which terminals, and how it is run live."""

import json
import shlex

import numpy as np
import pytest

from bs_server import FeedbackModel
from common import InvalidInputError, generate_channels
from gmmfb import Scheme, compare, run_study, simulate
from gmmfb.config.settings import REPORT_CHOICES
from tests.servers import TOKEN, WIDE_ARRAY, gmmfb


def tracks(terminals=12, slots=20, seed=5):
    layout = {"array": WIDE_ARRAY, "n_rx": 2, "subbands": 5, "slots": slots, "speeds": 3}
    return generate_channels(terminals, np.random.default_rng(seed), **layout).downlink


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    kept = tmp_path_factory.mktemp("kept")
    return {"array": WIDE_ARRAY, "bits": 3, "snr_db": 10, "link": "nr", "keep": kept}


class Bytes(Scheme):
    """Sends a port, and pads it. Only reports of `best` bytes name the strongest one."""

    name = "bytes"

    def __init__(self, report_bytes=1, best=12):
        self.report_bytes, self.best = report_bytes, best

    def encode(self, channel):
        powers = np.linalg.norm(channel, axis=(0, 1))
        port = powers.argmax() if self.report_bytes == self.best else powers.argmin()
        return bytes([port]).ljust(self.report_bytes)

    def decode(self, body):
        return np.eye(8)[None, :, body[0], None]


def test_the_search_finds_the_best_setting_and_keeps_what_the_user_fixed(wide, cell):
    options = cell | {"methods": [Bytes()], "budget": 24, "link": "shannon"}
    row = compare(wide[0], tracks(), **options)["bytes"]
    assert (row["report_bytes"], row["report_period"], row["mean_bits"]) == (12, 4, 24)
    assert compare(wide[0], tracks(), report_period=2, **options)["bytes"]["report_bytes"] == 6
    assert compare(wide[0], tracks(), report_bytes=7, **options)["bytes"]["report_period"] == 3


@pytest.mark.slow
def test_both_sides_stay_within_each_budget_and_a_row_is_that_of_its_settings(wide, cell):
    options = cell | {"terminals": 4, "delay": 1, "predict": True}
    rows = simulate(wide[0], tracks(), budget=[10, 40], **options)
    names = [
        f"{name} budget={budget}" for name in ("differential-y", "nr-y") for budget in (10, 40)
    ]
    assert list(rows) == names
    for name, budget in zip(names, (10, 40, 10, 40), strict=True):
        assert 0.4 * budget < rows[name]["mean_bits"] <= budget
    assert rows.to_pandas()["baseline"].tolist() == names[2:] * 2
    assert rows["nr-y budget=40"]["codebook"] in str(rows)

    chosen = rows["nr-y budget=40"]
    settings = {key: chosen[key] for key in REPORT_CHOICES}
    [plain] = simulate(
        wide[0], tracks(), methods=[chosen["codebook"]], **options | settings | {"keep": None}
    ).values()
    assert plain["cell_throughput"] == chosen["cell_throughput"]


def test_the_choice_does_not_look_at_the_scored_channels(cell):
    uplink = tracks(200, 30, seed=6)

    def choice(grid):
        row = compare(uplink, grid, methods=["nr-y"], budget=15, report_period=4, **cell)["nr-y"]
        return [row[key] for key in ("codebook", *REPORT_CHOICES)]

    one_layer = tracks() * np.array([1, 1e-3])[:, None]
    assert choice(tracks()) == choice(one_layer)


def test_a_budget_that_nothing_fits_names_the_least_one(wide, cell):
    options = cell | {"methods": ["gmm"], "terminals": 4, "link": "shannon"}
    with pytest.raises(
        InvalidInputError, match=r"budget of 0.1 bits a slot, and the least is 0.4;"
    ):
        simulate(wide[0], tracks(), budget=0.1, **options)
    assert simulate(wide[0], tracks(), budget=0.4, **options)["gmm"]["report_period"] == 20


def test_a_setting_that_goes_over_the_budget_on_the_scored_terminals_gives_way(wide, cell):
    class Longer(Bytes):
        """Sends more on a channel with a dead antenna, which the uplink does not have."""

        def __init__(self):
            super().__init__()

        def encode(self, channel):
            powers = np.linalg.norm(channel, axis=(0, 2))
            return bytes(3 if powers[1] < 0.2 * powers[0] else 2)

    one_layer = tracks() * np.array([1, 1e-3])[:, None]
    row = compare(wide[0], one_layer, methods=[Longer()], budget=8, **cell | {"snr_db": 30})[
        "bytes"
    ]
    assert (row["report_period"], row["mean_bits"]) == (3, 8)


def test_a_study_has_the_chosen_settings_in_its_rows(tmp_path):
    channels = {"array": "4x1x2", "rx": 2, "subbands": 3, "train_samples": 200, "eval_samples": 10}
    study = {"channels": channels, "methods": "nr-y", "bits": 1, "budget": [5, 30], "max_rank": 1}
    rows = run_study(study, tmp_path)
    assert rows == run_study(study, tmp_path)
    for row in rows:
        assert (row["method"], row["max_rank"]) == ("nr-y", 1)
        assert row["codebook"].startswith("nr-")
        assert row["mean_bits"] <= row["budget"]


@pytest.mark.slow
@pytest.mark.parametrize("out", [[], ["--out", "chosen.npz"]])
def test_the_printed_commands_deliver_what_was_simulated(start, tmp_path, out):
    flags = "simulate --array 4x1x2 --rx 2 --subbands 5 --train-samples 600 --eval-samples 20"
    flags += " --bits 3 --snr-db 10 --link nr --terminals 5 --delay 1 --warm-up 4 --predict --json"
    flags += " --methods differential-y --budget 20 --max-rank 1 --report-period 4"
    done = gmmfb(*flags.split(), *out, cwd=tmp_path)
    simulated = json.loads(done.stdout)["differential-y"]
    *preparing, fleet = (
        shlex.split(line)[1:] for line in done.stderr.splitlines() if line.startswith("  gmmfb")
    )
    assert [command[0] for command in preparing] == ([] if out else ["generate", "fit"]) + [
        "import"
    ]

    variables = {"GMMFB_URL": start(empty=True).url, "GMMFB_TOKEN": TOKEN}
    for command in preparing:
        gmmfb(*command, cwd=tmp_path, **variables)
    summary = json.loads(gmmfb(*fleet, "--json", cwd=tmp_path, **variables).stdout)
    assert summary["slots"]["cell_throughput"] == pytest.approx(
        simulated["cell_throughput"], rel=0.05
    )
    assert 0.05 < summary["slots"]["block_errors"] < 0.15
    assert (summary["errors"], summary["attachments"]) == (0, 20)
    assert not [warning for warning in summary["warnings"] if "fell behind" not in warning]
    if out:
        assert FeedbackModel.load(tmp_path / "chosen.npz").description.refinement.layers == 1
