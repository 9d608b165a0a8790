"""NR's link, and near and far terminals, in fits, studies, the demo and the fleet."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bs_server import fit
from common import InvalidInputError, at_own_snrs
from gmmfb import compare, simulate
from tests.servers import TOKEN, WIDE_ARRAY, gmmfb

POINT = {"array": WIDE_ARRAY, "bits": 4, "pilots": 4}
AXES = "sample,time,subcarrier,mt,bs"


@pytest.fixture(scope="module")
def city_files(city, tmp_path_factory):
    folder = tmp_path_factory.mktemp("city")
    np.save(folder / "uplink.npy", city[0][:600, None])
    np.save(folder / "downlink.npy", city[1][:40])
    return folder / "uplink.npy", folder / "downlink.npy"


def test_own_snrs_keep_each_terminals_received_snr(city):
    channels, snrs_db = at_own_snrs(city[1], median_snr_db=10)
    before, after = (np.mean(np.abs(grid) ** 2, axis=(1, 2, 3, 4)) for grid in (city[1], channels))
    assert_allclose(after * 10 ** (snrs_db / 10), 10 * before / np.median(before), rtol=1e-4)
    assert np.abs(10 * np.log10(after)).max() <= 1.501


def test_a_set_without_path_loss_keeps_one_snr(wide):
    channels, snrs_db = at_own_snrs(wide[1], 7)
    assert set(snrs_db) == {7}
    assert_allclose(channels, wide[1], atol=1e-5)


def test_a_fit_for_near_and_far_terminals_covers_their_snrs(city):
    model = fit(city[0], median_snr_db=10, **POINT)
    assert model.snr_db == (-10, 0, 10, 20, 30)
    assert model.description.median_snr_db == 10
    assert fit(city[0], snr_db=10, **POINT).snr_db == (10,)
    with pytest.raises(InvalidInputError, match="only one of them"):
        fit(city[0], snr_db=0, median_snr_db=10, **POINT)


def test_choosing_for_nr_raises_every_methods_throughput(wide):
    settings = POINT | {"snr_db": 0, "report_bytes": 7}
    names = ["tuned", "nr-type1-y", "nr-etype2-y", "refined-y"]
    shannon, nr = (
        compare(wide[0], wide[1][:80, 0], methods=names, link=link, **settings)
        for link in ("shannon", "nr")
    )
    for name in names:
        assert nr[name]["throughput"] > shannon[name]["throughput"], name
    assert nr["refined-y"]["throughput"] > nr["nr-type1-y"]["throughput"]


def test_near_and_far_terminals_in_a_comparison(city):
    names = ["no-feedback", "gmm", "refined-y", "water-filling"]
    found = compare(city[0], city[1][:, 0], methods=names, median_snr_db=10, **POINT)
    shares = [found[name]["mean_nse"] for name in names]
    assert np.diff(shares).min() > 0.02
    assert shares[-1] == pytest.approx(1, abs=1e-4)


def test_the_outer_loop_holds_a_tenth_of_errors_in_a_city(city):
    found = simulate(
        city[0],
        city[1][:60],
        methods=["nr-etype2-y", "refined-y"],
        link="nr",
        median_snr_db=10,
        delay=1,
        **POINT,
    )
    for figures in found.values():
        assert 0.05 < figures["block_errors"] < 0.15
        assert 0.6 < figures["cell_throughput"] / figures["ideal_throughput"] < 0.95
        assert figures["ideal_throughput"] < figures["cell_rate"]


@pytest.mark.slow
def test_the_demo_in_a_city(city_files, tmp_path):
    files = ["--train", city_files[0], "--eval", city_files[1]]
    axes = ["--train-axes", AXES, "--eval-axes", AXES]
    flags = ["--array", "4x1x2", "--bits", 3, "--link", "nr", "--median-snr-db", 10]
    done = gmmfb("demo", *files, *axes, *flags, "--report-bytes", 8, cwd=tmp_path)
    rows = {line.split()[0]: line.split() for line in done.stdout.splitlines() if line.strip()}
    assert float(rows["gmm:"][-1]) > 1.1 * float(rows["no"][-1])
    assert "Warning" not in done.stderr


@pytest.mark.slow
def test_a_fleet_in_a_city(start, city_files):
    server = start(empty=True)

    def run(*arguments):
        done = gmmfb(*arguments, "--url", server.url, "--json", GMMFB_TOKEN=TOKEN)
        return json.loads(done.stdout)

    dataset = run("upload", city_files[0], "--axes", AXES)
    flags = ["--array", "4x1x2", "--bits", 3, "--link", "nr", "--median-snr-db", 10]
    run("activate", "default", run("fit", dataset["id"], *flags)["id"])
    channels = ["--channels", city_files[1], "--axes", AXES]
    summary = run("fleet", *channels, "--terminals", 40, "--duration", 2, "--stay")
    assert (summary["errors"], summary["warnings"]) == (0, [])
    assert summary["mean_throughput"] > 3
    snrs_db = [terminal["snr_db"] for terminal in server.operator.list("terminals")]
    assert np.ptp(snrs_db) > 35
    assert np.median(snrs_db) == pytest.approx(10, abs=1.5)


@pytest.mark.slow
def test_a_live_base_station_adapts_as_the_simulation_does(start, city_files):
    files = ["--train", city_files[0], "--eval", city_files[1]]
    axes = ["--train-axes", AXES, "--eval-axes", AXES]
    flags = ["--array", "4x1x2", "--bits", 3, "--link", "nr", "--median-snr-db", 10]
    command = ["simulate", *files, *axes, *flags, "--methods", "refined-y", "--json"]
    local, live = (
        json.loads(gmmfb(*command, *more, GMMFB_TOKEN=TOKEN).stdout)["refined-y"]
        for more in ((), ("--url", start(empty=True).url))
    )
    assert live == pytest.approx(local, rel=1e-4)
