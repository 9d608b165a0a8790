import json
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

from tests.servers import TOKEN, gmmfb


def figure(output, label):
    return float(re.search(rf"{label}\D*\s([\d.,]+)", output)[1].replace(",", ""))


@pytest.mark.slow
def test_an_operators_day(start, tmp_path):
    server, file = start(empty=True), tmp_path / "cell.npz"

    def run(*arguments):
        return gmmfb(*arguments, GMMFB_URL=server.url, GMMFB_TOKEN=TOKEN).stdout

    run("generate", "--samples", 200, "--array", "4x2", "--rx", 2, "--seed", 3, "--out", file)
    with np.load(file) as arrays:
        assert (arrays["H_ul"].shape, arrays["H_dl"].shape) == ((200, 8, 2), (200, 2, 8))
    reading = json.loads(run("inspect", file, "--variable", "H_ul", "--json"))
    dataset = json.loads(run("upload", file, "--variable", "H_ul", "--json"))
    assert reading | {"id": dataset["id"], "name": "cell.npz"} == dataset
    assert reading["axes"] == "sample,bs,mt"
    printed = run("fit", dataset["id"], "--bits", 2, "--array", "4x2", "--snr-db", "0,10")
    assert 0.5 < figure(printed, "expected nSE at 10 dB") < 1
    [model] = json.loads(run("list", "models", "--json"))
    assert server.operator.activate("a", model["id"])["attach_key"] in run(
        "activate", "a", model["id"]
    )
    assert run("list", "cells").split()[-6:] == ["a", model["id"], "0", "0", "0", "collecting"]
    run("export", model["id"], tmp_path / "codebook.mat")
    assert scipy.io.loadmat(tmp_path / "codebook.mat")["Q"].shape == (2, 4, 8, 8)
    run("delete", "datasets", dataset["id"])
    assert server.operator.list("datasets") == []


def test_the_demo_on_generated_channels(tmp_path):
    sizes = ["--array", "4x2", "--rx", 2, "--train-samples", 1000, "--eval-samples", 300]
    output = gmmfb("demo", "--scheme", "tuned", "--bits", 3, *sizes, cwd=tmp_path).stdout
    assert figure(output, "8 pilots") > figure(output, "no feedback") > figure(output, "uniform")
    assert [path.name for path in tmp_path.iterdir()] == ["demo-ccdf.png"]


@pytest.mark.slow
def test_the_demo_reaches_the_papers_figure_on_quadriga_channels(shared, tmp_path):
    files = ["--train", "uma_ul_train.mat", "--eval", "uma_dl_eval.npz", "--array", "8x4"]
    output = gmmfb("demo", *files, "--plot", tmp_path / "plot.pdf", cwd=shared / "reference").stdout
    assert figure(output, "6 bits from 8 pilots") >= 0.83
    assert figure(output, "the GMM, once") <= 75_000
    assert figure(output, "a report's body") == 1


def test_compare_prints_every_method_as_json():
    sizes = ["--array", "4x2", "--rx", 2, "--train-samples", 2000, "--eval-samples", 1000]
    results = json.loads(gmmfb("compare", *sizes, "--bits", 4, "--pilots", 2, "--json").stdout)
    assert len(results) == 12
    assert all({"mean_nse", "p_above", "sgcs"} < set(figures) for figures in results.values())
    assert [results["lloyd-pgd-gmm"][key] for key in ("mean_bits", "pilots")] == [4, 2]
    assert 0 < results["lloyd-pgd-gmm"]["nmse"] < results["lloyd-pgd-scov"]["nmse"] < 1
    order = ["uniform", "no-feedback", "gmm-pgd-y", "tuned", "lloyd-pgd-h"]
    assert sorted(order, key=lambda name: results[name]["mean_nse"]) == order


def test_several_limits_on_the_rank_give_a_row_each():
    sizes = ["--array", "4x1x2", "--subbands", 4, "--train-samples", 200, "--eval-samples", 20]
    flags = ["--methods", "nr-etype2-h", "--snr-db", 20, "--max-rank", "1,2", "--json"]
    results = json.loads(gmmfb("compare", "--scenario", "nr", *sizes, *flags).stdout)
    one, two = (results[f"nr-etype2-h max_rank={rank}"] for rank in (1, 2))
    assert one["mean_bits"] < two["mean_bits"]
    assert one["mean_nse"] < two["mean_nse"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("inspect missing.mat", "there is no file missing.mat"),
        ("generate --out a.txt", "end it in .npz or .mat"),
        ("generate --out a.npz --array 8y4", "write it as 8x4"),
        ("compare --methods tunde", "did you mean 'tuned'"),
        ("demo --eval a.mat", "there is no train file"),
        ("list cells --url 127.0.0.1", "write it like http://"),
        ("serve --tls-cert a.pem", "give --tls-cert and --tls-key"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_no_file(tmp_path, arguments, message):
    [line] = gmmfb(*arguments.split(), status=1, cwd=tmp_path).stderr.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_help_loads_no_numerics():
    code = "import sys, gmmfb.cli; print({'numpy', 'pydantic', 'httpx'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "label", "least"),
    [
        ("--scheme tuned --pilots 4", "6 bits from 4 pilots", 0.68),
        ("--pilots 32 --snr-db 10 --report-bytes 14", "14 bytes from 32 pilots", 0.83),
    ],
)
def test_the_demo_on_the_reference_5g_cell(shared, tmp_path, flags, label, least):
    files = "--train nr_ul_train.npz --train-axes sample,subcarrier,bs,mt,reim --array 8x2x2 "
    files += "--eval nr_dl_eval.npz --eval-axes sample,subcarrier,mt,bs,reim "
    done = gmmfb(
        "demo", *(files + flags).split(), "--plot", tmp_path / "plot.png", cwd=shared / "reference"
    )
    assert figure(done.stdout, label) >= least
    assert "warning" not in done.stderr


@pytest.mark.slow
def test_the_nr_scenario_from_a_file_to_a_quiet_fleet(start, tmp_path):
    gmmfb(
        "generate", "--scenario", "nr", "--samples", 5, "--slots", 2, "--out", "a.mat", cwd=tmp_path
    )
    found = json.loads(
        gmmfb("inspect", "a.mat", "--variable", "H_ul", "--json", cwd=tmp_path).stdout
    )
    assert [
        found[key] for key in ("terminals", "slots", "subbands", "n_rx", "n_tx", "warnings")
    ] == [5, 2, 13, 4, 32, []]
    server = start(empty=True)
    for command in (
        "setup --samples 600 --subbands 3",
        "fleet --terminals 3 --duration 1 --speeds 50",
    ):
        done = gmmfb(*command.split(), "--scenario", "nr", GMMFB_URL=server.url, GMMFB_TOKEN=TOKEN)
        assert "warning" not in done.stderr


@pytest.mark.slow
def test_the_papers_figures_on_a_users_file(tmp_path):
    gmmfb("generate", "--samples", 500, "--rx", 1, "--out", tmp_path / "cell.npz")
    gmmfb("reproduce", "--train", tmp_path / "cell.npz", "--out", tmp_path / "out")
    assert "-dl" not in (tmp_path / "out/results.csv").read_text()
    assert (tmp_path / "out/figure-1a.png").exists()
