"""The docs' examples run, and their links lead somewhere."""

import importlib
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from benchmarks.figures import plots
from common import unpack_gmm
from gmmfb import compare, run_study
from gmmfb.config.study_file import parse_study, read_study
from gmmfb.experiments.kinds import needs_of
from mt_client import Encoder
from tests.servers import ROOT


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text()
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
@pytest.mark.slow
def test_the_curl_walkthrough(start, tmp_path):
    server = start(empty=True, token=None)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    script, variables = blocks("walkthrough.md", "sh"), {"PATH": path, "GMMFB_URL": server.url}
    output = subprocess.check_output(["sh", "-ec", script], cwd=tmp_path, env=variables, text=True)
    assert '"index":42,"reports":1' in output
    assert (tmp_path / "codebook.mat").read_bytes().startswith(b"MATLAB")
    for name in ("gmm.msgpack", "precoder.msgpack"):
        assert b"<c8" in (tmp_path / name).read_bytes()


@pytest.mark.slow
def test_the_library_page(start, tmp_path, monkeypatch, capsys):
    server = start(empty=True, token=None)
    monkeypatch.chdir(tmp_path)
    exec(blocks("library.md", "python").replace("http://127.0.0.1:8000", server.url), {})
    assert float(capsys.readouterr().out.split()[0]) > 0.75
    assert server.operator.get("cells", "south")["reports"] == 1


def test_the_bare_terminal_sends_the_encoders_index(server, stock, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["terminal.py", server.url, "main", stock.attach_key])
    for _ in range(5):
        run = runpy.run_path(ROOT / "examples/terminal.py")
        gmm = unpack_gmm(run["http"].get(f"/models/{stock.gmm}/gmm").content)
        held = server.operator.get("terminals", run["me"]["id"])
        assert held["index"] == Encoder(gmm, 0).encode(run["Y"])
        server.operator.delete("terminals", held["id"])
        run["http"].close()


def test_the_papers_page_names_functions_that_cite_their_equations():
    rows = re.findall(r"\| (\(.*\)) \| `(\w+)` \| `(.*)` \|", (ROOT / "docs/paper.md").read_text())
    assert len(rows) > 10
    for equations, name, file in rows:
        module = importlib.import_module(file.removesuffix(".py").replace("/", "."))
        assert equations in getattr(module, name).__doc__


def test_the_studies_page(tmp_path):
    assert len(run_study(tomllib.loads(blocks("studies.md", "toml")), tmp_path)) == (2 * 4 + 1) * 2


@pytest.mark.parametrize("path", sorted(ROOT.glob("benchmarks/studies/*")), ids=lambda p: p.name)
def test_the_benchmarks_studies_are_sound(path):
    for sweep in parse_study(read_study(path)).sweeps:
        ours = [name for name in sweep.methods if name != "autoencoder"]  # That one is a plug-in.
        assert needs_of(sweep.model_copy(update={"methods": ours}))
        assert sweep.size > 1


def test_the_schemes_page(tmp_path, uplink, downlink):
    (program := tmp_path / "mine.py").write_text(blocks("schemes.md", "python"))
    assert list(runpy.run_path(program)["table"]["mean_bits"]) == [2, 4, 6]
    results = compare(uplink, downlink, array=(4, 2), methods=["best-pilot", "uniform"])
    assert results["best-pilot"]["mean_nse"] > results["uniform"]["mean_nse"]


def test_the_tutorial_is_stored_without_outputs():
    cells = json.loads((ROOT / "docs/tutorial.ipynb").read_text())["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert code
    assert not any(cell["outputs"] or cell["execution_count"] for cell in code)


@pytest.mark.parametrize("package", ["bs_server", "mt_client", "gmmfb"])
def test_a_users_own_common_module_is_named(tmp_path, package):
    (tmp_path / "common.py").write_text("")
    command = [sys.executable, "-c", f"import {package}"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "common.py hides gmm-feedback's package `common`; rename it" in done.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few:common.GmmFeedbackWarning")
def test_the_readmes_study_at_a_small_size(tmp_path):
    study = read_study(ROOT / "benchmarks/studies/cell.toml")
    small = {"array": "4x2x2", "rx": 2, "subbands": 8, "train_samples": 1000, "eval_samples": 16}
    study["channels"].update(small, speeds=3)
    study.update(terminals=4, warm_up=4, bits=3, max_rank=1, intervals=2)
    sweeps = {sweep["name"]: sweep for sweep in study["sweep"]}
    study["sweep"] = [
        sweeps["bits"] | {"budget": [8, 40]},
        sweeps["pilots"] | {"budget": 40, "pilot_budget": 4},
        sweeps["port-selection"] | {"budget": 40},
        sweeps["one-byte"] | {"pilots": [4, 16]},
    ]
    run_study(study, tmp_path / "cell")
    rows = plots.throughputs(tmp_path / "cell")

    bits = rows[rows["sweep"] == "bits"].set_index(["method", "budget"])
    for method in ("differential-y", "nr-y"):
        few, many = bits["mean_bits"][method]
        assert 4 < few <= 8 < many <= 40
        assert rows[rows["method"] == "gmm"]["value"].max() < bits["value"][method, 40]
    # With its 16 ports, this cell gives a tie at 8 bits and a clear lead at 40.
    leads = bits["value"]["differential-y"] / bits["value"]["nr-y"]
    assert list(leads) == pytest.approx([1, 1.17], abs=0.1)

    shutil.copytree(tmp_path / "cell", tmp_path / "large-cell")
    plots.draw_finished(tmp_path, tmp_path)
    assert {path.name for path in tmp_path.glob("*.png")} == {"bits.png", "pilots.png"}


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
