import csv
import json
import subprocess
import sys

import pytest

from tests.servers import ROOT, TOKEN, gmmfb


def fleet(server, cell, *flags, **variables):
    done = gmmfb("fleet", "--url", server.url, "--cell", cell, "--json", *flags, **variables)
    return json.loads(done.stdout)


def test_a_fleet_in_two_processes_with_churn(server, stock, tmp_path):
    server.operator.activate("fleet", stock.gmm)
    flags = ["--terminals", 40, "--rate", 5, "--duration", 2, "--lifetime", 1, "--processes", 2]
    flags += ["--snr-db", 0, "--seed", 1, "--out", tmp_path / "fleet.json"]
    summary = fleet(server, "fleet", *flags, GMMFB_TOKEN=TOKEN)
    assert json.loads((tmp_path / "fleet.json").read_text()) == summary
    cell = server.operator.get("cells", "fleet")
    assert (summary["reports"], cell["reports"], summary["errors"]) == (400, 400, 0)
    assert summary["attachments"] > 60
    assert cell["terminals"] == 0
    described = server.operator.get("models", stock.gmm)["description"]
    expected = described["operating_points"][0]["expected_nse"]
    assert summary["mean_nse"] == pytest.approx(expected, abs=0.06)
    ledger = summary["overhead"]
    assert (ledger["payload_bits_per_report"], ledger["pilots_per_report"]) == (4, 4)
    spread = described["download_bytes"] * summary["attachments"] / 400
    assert ledger["gmm_bytes_per_report"] == pytest.approx(spread)


def test_an_attach_key_is_enough_to_run_on_a_file(server, stock, uplink_file):
    flags = ["--terminals", 3, "--duration", 1, "--channels", uplink_file]
    summary = fleet(server, "main", "--attach-key", stock.attach_key, *flags)
    assert (summary["reports"], summary["errors"], summary["mean_nse"]) == (3, 0, None)


@pytest.mark.slow
def test_the_locust_file_sends_real_reports(server, stock, tmp_path):
    key = server.operator.activate("locust", stock.gmm)["attach_key"]
    command = [sys.executable, "-m", "locust", "-f", ROOT / "mt_client/locustfile.py", "--headless"]
    command += [
        "--host",
        server.url,
        "-u",
        "30",
        "-r",
        "30",
        "-t",
        "10s",
        "--csv",
        tmp_path / "run",
    ]
    command += ["--cell", "locust", "--attach-key", key, "--array", "4x2", "--subbands", "13"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "run_stats.csv").open() as file:
        assert {row["Failure Count"] for row in csv.DictReader(file)} == {"0"}
    cell = server.operator.get("cells", "locust")
    assert 30 <= cell["reports"] <= 330  # At most one a second each.
    assert sum(share > 0 for share in cell["index_use"]) > 1
    assert cell["terminals"] == 0


@pytest.mark.slow
def test_locusts_users_generate_their_channels_once(server, stock, tmp_path):
    # The product's file, but with a generator that says when it runs and lets other users go on.
    (tmp_path / "counting.py").write_text(
        "import gevent\n"
        "from mt_client import locustfile\n"
        "from mt_client.locustfile import TerminalUser\n"
        "generate = locustfile.generate_channels\n"
        "def slowly(count, *arguments, **options):\n"
        "    print('generating')\n"
        "    gevent.sleep(1)\n"
        "    return generate(10, *arguments, **options)\n"
        "locustfile.generate_channels = slowly\n"
    )
    key = server.operator.activate("herd", stock.gmm)["attach_key"]
    command = [sys.executable, "-m", "locust", "-f", tmp_path / "counting.py", "--headless"]
    command += ["--host", server.url, "-u", "5", "-r", "5", "-t", "4s"]
    command += ["--cell", "herd", "--attach-key", key, "--array", "4x2"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=ROOT)
    assert done.stdout.count("generating") == 1, done.stderr


@pytest.mark.slow
def test_a_refined_fleet_follows_tracks_and_stands_beside_nr(server, refined_id):
    server.operator.activate("tracks", refined_id)
    flags = ["--terminals", 10, "--rate", 4, "--duration", 1, "--snr-db", 10, "--seed", 1]
    plain, refined = (
        fleet(server, "tracks", *flags, *more, GMMFB_TOKEN=TOKEN)
        for more in ((), ("--report-bytes", 14, "--report-gain"))
    )
    assert (refined["reports"], refined["errors"]) == (40, 0)
    assert refined["mean_nse"] > plain["mean_nse"] + 0.05
    ledger = refined["overhead"]
    assert (ledger["body_bytes_per_report"], ledger["payload_bits_per_report"]) == (14, 117)
    assert 8 <= ledger["nr_type1_bits_per_report"] < ledger["nr_etype2_1_bits_per_report"]


@pytest.mark.slow
def test_locust_sends_differential_reports_and_asks_for_slots(server, refined_id, tmp_path):
    key = server.operator.activate("locust-5g", refined_id)["attach_key"]
    command = [sys.executable, "-m", "locust", "-f", ROOT / "mt_client/locustfile.py", "--headless"]
    command += ["--host", server.url, "-u", "4", "-r", "4", "-t", "12s", "--csv", tmp_path / "run"]
    command += ["--cell", "locust-5g", "--attach-key", key, "--array", "4x1x2", "--token", TOKEN]
    command += ["--report-bytes", "8", "--differential", "--report-rate", "5"]
    subprocess.run([*command, "--schedule-rate", "5"], check=True, capture_output=True)
    with (tmp_path / "run_stats.csv").open() as file:
        counts = {row["Name"]: int(row["Request Count"]) for row in csv.DictReader(file)}
    assert counts["attach"] == 3
    assert min(counts["feedback"], counts["schedule"], counts["refinement"]) > 0
    slots = server.http.get("/v1/cells/locust-5g/slots").json()["items"]
    assert any(slot["feedback_bits"] for slot in slots)
    assert all((slot["feedback_bits"] or 0) % 64 == 0 for slot in slots)


@pytest.mark.slow
def test_one_setting_runs_the_5g_cell(start):
    server = start(empty=True)
    variables = {"GMMFB_PRESET": "5g", "GMMFB_URL": server.url, "GMMFB_TOKEN": TOKEN}
    variables |= {"GMMFB_LINK": "", "GMMFB_FLEET_TERMINALS": ""}  # As Compose passes them.
    gmmfb("setup", GMMFB_SETUP_SAMPLES="300", **variables)
    flags = ["--duration", 4, "--snr-db", "0:10", "--slots", 4, "--stay", "--json"]
    summary = json.loads(gmmfb("fleet", *flags, **variables).stdout)
    assert (summary["terminals"], summary["errors"]) == (10, 0)
    assert summary["slots"]["expected_sum_rate"] > 0
    assert all(terminal["chain_length"] for terminal in server.operator.list("terminals"))


@pytest.mark.parametrize("schedule", [[], ["--schedule-rate", 4000]])
def test_a_fleet_that_falls_behind_says_so_and_stops(server, refined_id, schedule):
    server.operator.activate("behind", refined_id)
    flags = ["--terminals", 20, "--rate", 2000, "--duration", 1, "--report-bytes", 14]
    summary = fleet(server, "behind", *flags, *schedule, GMMFB_TOKEN=TOKEN)
    assert 0 < summary["reports"] < 20 * 2000 / 2
    assert summary["errors"] == 0
    assert any("the fleet fell behind" in warning for warning in summary["warnings"])
    assert server.operator.get("cells", "behind")["terminals"] == 0


def test_a_load_with_a_period_keeps_its_rate_and_shows_its_overhead_on_request(server, refined_id):
    server.operator.activate("periodic-load", refined_id)
    flags = ["fleet", "--url", server.url, "--cell", "periodic-load", "--terminals", 3]
    flags += ["--rate", 2, "--duration", 1, "--report-bytes", 6, "--report-period", 4]
    plain, whole = (gmmfb(*flags, *more, GMMFB_TOKEN=TOKEN).stdout for more in ([], ["--overhead"]))
    assert ("overhead" in plain, "overhead" in whole) == (False, True)
    assert server.operator.get("cells", "periodic-load")["reports"] == 2 * 6
