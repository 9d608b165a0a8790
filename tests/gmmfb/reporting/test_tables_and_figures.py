"""Tables and figures: their baselines, their styles, and what they record."""

import csv
import json
import runpy
import shlex

import numpy as np
import pytest
from PIL import Image

from common import GmmFeedbackWarning, InvalidInputError
from gmmfb import compare, run_study, simulate
from gmmfb.reporting.markup import Table, as_plain_text
from gmmfb.reporting.styles import CurveStyles
from gmmfb.schemes.names import METHOD_FAMILIES
from tests.gmmfb.schemes.test_own_schemes import Port
from tests.servers import ROOT, WIDE_ARRAY, gmmfb

METHOD_NAMES = [name for family in METHOD_FAMILIES.values() for name in family]
Tracker = runpy.run_path(str(ROOT / "examples/tables_and_figures.py"))["Tracker"]
CELL = {"array": WIDE_ARRAY, "bits": 3, "snr_db": 0, "link": "nr", "max_rank": 1}
CHANNELS = {"array": "4x1x2", "rx": 2, "subbands": 5, "train_samples": 400, "eval_samples": 60}


class Mine(Port):
    name = "_mine & 50% |x|"


@pytest.fixture(scope="module")
def results(wide):
    methods = [Tracker(), Mine(), "gmm", "eigenspace", "nr-etype2-y", "nr-etype2-h", "refined-y"]
    sizes = {"parameters": {"size": [4, 8]}, "combination": [1, 3], "report_bytes": [4, 6, 8]}
    return compare(*wide, methods=methods, **sizes, **CELL)


def curves(figure):
    """Each legend entry's line, by its text."""
    return {line.get_label(): line for line in figure.axes[0].lines}


def test_a_row_between_two_of_nr_meets_the_straight_line(results):
    frame = results.to_pandas()
    of_nr = frame[frame["method"] == "nr-etype2-y"]
    row = frame.loc["refined-y report_bytes=4"]
    assert row["baseline"] == " to ".join(of_nr.index)
    on_the_line = np.interp(row["mean_bits"], of_nr["mean_bits"], of_nr["throughput"])
    assert row["throughput_difference"] == pytest.approx(row["throughput"] - on_the_line)
    headings, *rows = results.table()
    assert rows[-3][headings.index("Against")].startswith("nr-etype2-y combination=1 to")


def test_a_row_far_from_all_of_nr_has_no_lead_and_is_told_what_to_add(results):
    assert results.to_pandas()["baseline"].isna()[["gmm", "refined-y report_bytes=8"]].all()
    assert "add nr-y with budget=64" in results.legend()
    with pytest.warns(GmmFeedbackWarning, match="over the nearest, nr-etype2-y combination=1"):
        assert results.difference("gmm", "sgcs")[0] < 0


def test_rows_of_other_periods_share_their_rivals(wide):
    frame = compare(
        *wide, methods=["nr-etype2-y", "refined-y"], report_period=[1, 2], report_bytes=2, **CELL
    ).to_pandas()
    assert "nr-etype2-y report_period=2" in frame.loc["refined-y report_period=1", "baseline"]


def test_the_sgcs_gain_is_over_etype2_in_the_same_range(results):
    row = results.to_pandas().loc["refined-y report_bytes=8"]
    assert (row["payload_range"], row["sgcs_gain_over"]) == (
        "up to 80",
        "nr-etype2-y combination=3",
    )
    gain = row["sgcs"] / results[row["sgcs_gain_over"]]["sgcs"] - 1
    assert row["sgcs_gain"] == pytest.approx(gain, abs=1e-6)
    assert f"{gain:+.1%} over" in str(results)


def test_the_plotted_values_and_leads_are_the_tables(results):
    names = ["refined-y report_bytes=4", "refined-y report_bytes=6"]
    lines = curves(results.figure("sgcs"))
    assert lines["Refined, noisy pilots"].get_xydata()[:2].tolist() == [
        [results[name]["mean_bits"], results[name]["sgcs"]] for name in names
    ]
    bound = lines["Uniform on eigenvectors"]
    assert set(bound.get_ydata()) == {results["eigenspace"]["sgcs"]}
    assert bound.get_xdata()[[0, -1]].tolist() == [0, 1]  # Across the axis, at no number of bits.

    figure = results.figure("throughput", lead=True)
    leads = np.array([results.difference(name, "throughput") for name in names])
    assert curves(figure)["Refined, noisy pilots"].get_ydata() == pytest.approx(leads[:, 0])
    bars = np.array(figure.axes[0].collections[-1].get_segments())
    assert bars[..., 1] == pytest.approx(leads[:, 1:])


def test_a_ccdf_shows_the_metric_that_was_asked_for(results):
    figure = results.figure("sgcs", plot="ccdf")
    levels, above = curves(figure)["GMM"].get_data()
    # The area under a cCDF is the mean.
    assert above.sum() * levels[1] == pytest.approx(results["gmm"]["sgcs"], abs=0.003)
    assert figure.axes[0].get_ylabel() == "P(SGCS > s)"


def test_a_figure_fits_a_column_and_keeps_names_and_looks(results, wide, tmp_path):
    figure = results.figure()
    assert figure.get_figwidth() == 3.5
    assert Mine.name in [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    other = compare(*wide, methods=["refined-y", Mine()], report_bytes=[7, 15], **CELL).figure()
    for label in (Mine.name, "Refined, noisy pilots"):
        here, there = curves(figure)[label], curves(other)[label]
        assert (here.get_color(), here.get_marker()) == (there.get_color(), there.get_marker())

    narrow = (
        compare(*wide, methods=["refined-y"], report_bytes=[8, 14, 15], **CELL).figure().axes[0]
    )
    low, high = narrow.get_xlim()
    assert sum(low <= tick <= high for tick in narrow.get_xticks()) >= 3
    figure.savefig(tmp_path / "figure.pdf")
    assert b"/Type3" not in (tmp_path / "figure.pdf").read_bytes()  # Journals refuse those fonts.


def test_no_two_methods_of_a_figure_look_alike_in_grey():
    styles = CurveStyles(METHOD_NAMES)
    styles = map(styles.style, METHOD_NAMES)
    seen = {(style["marker"], style["fillstyle"], style["linestyle"]) for style in styles}
    assert len(seen) == len(METHOD_NAMES)


def test_saved_tables_keep_names_as_text(results, tmp_path):
    results.save_table(tmp_path / "table.tex")
    results.save_table(tmp_path / "table.md")
    assert r"\_mine \& 50\% $|$x$|$" in (tmp_path / "table.tex").read_text()
    markdown = (tmp_path / "table.md").read_text()
    assert r"| \_mine \& 50% \|x\| " in markdown
    assert results.origin["data_hash"] in markdown.splitlines()[0]
    with pytest.raises(InvalidInputError, match=r"give a \.tex or \.md"):
        results.save_table(tmp_path / "table.doc")


def test_a_throughput_at_the_highest_mcs_is_pointed_out(results, wide, tmp_path):
    assert "highest MCS" not in results.legend()
    strong = compare(*wide, methods=["nr-etype2-y"], **CELL | {"snr_db": 25})
    assert "Most blocks of nr-etype2-y go at NR's highest MCS" in strong.legend()
    study = {"channels": CHANNELS, "methods": "nr-type1-y", "link": "nr", "max_rank": 1}
    with pytest.warns(GmmFeedbackWarning, match="highest MCS"):
        run_study(study | {"snr_db": 25}, tmp_path)


def test_a_cell_has_an_sgcs_too(wide):
    cell = simulate(wide[0], wide[1][:8], terminals=4, methods=["gmm", "perfect"], **CELL)
    assert "SGCS" in cell.table()[0]
    assert cell["gmm"]["sgcs"] < cell["perfect"]["sgcs"] == pytest.approx(1, abs=0.01)


def test_a_saved_result_can_be_made_again(tmp_path):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in CHANNELS.items()]
    flags += ["--methods", "nr-type1-y,nr-etype2-y", "--seed", "4", "--csv", "a.csv"]
    gmmfb("compare", *flags, "--table", "a.md", "--plot-lead", "a.png", cwd=tmp_path)
    with (tmp_path / "a.csv").open() as file:
        row = next(csv.DictReader(file))
    assert shlex.split(row["command"])[: len(flags) + 2] == ["gmmfb", "compare", *flags]
    assert row["command"] in Image.open(tmp_path / "a.png").info["Description"]

    again = run_study(json.loads(row["settings"]), tmp_path / "again", table=tmp_path / "b.tex")
    assert again[0]["value"] == pytest.approx(float(row["mean_nse"]), abs=1e-6)
    assert (again[0]["data_hash"], again[0]["version"]) == (row["data_hash"], row["version"])
    assert (row["seed"], float(row["pilots_sent"])) == ("4", again[0]["pilots_sent"])
    assert "nr-etype2-y" in (tmp_path / "b.tex").read_text()


def test_a_first_look_at_a_file_has_few_methods(wide, tmp_path):
    np.save(tmp_path / "up.npy", wide[0][:600].swapaxes(-1, -2))
    flags = ["--train", "up.npy", "--train-axes", "sample,subcarrier,bs,mt", "--array", "4x1x2"]
    table = gmmfb("compare", *flags, "--link", "nr", "--bits", 3, cwd=tmp_path).stdout
    methods = [line.split()[0] for line in table.splitlines() if "±" in line]
    assert methods == ["gmm", "nr-type1-y", "nr-etype2-y", "refined-y"]


def test_a_long_choice_is_wrapped_to_100_columns():
    chosen = ", ".join(["pilots every 4 slots"] * 6)
    rows = [["Method", "Bits", "Chosen"], ["nr-y", "28", chosen], ["uniform", "0", ""]]
    lines = as_plain_text(Table(rows, legend="")).splitlines()
    assert max(map(len, lines)) <= 100
    assert f"nr-y {chosen} uniform" in " ".join(" ".join(lines).split())
