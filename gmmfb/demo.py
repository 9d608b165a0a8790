"""The whole story through a real server: upload, fit, download, report, score."""

import tempfile
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from bs_server.credentials import new_secret
from bs_server.design.settings import FitOptions, check_settings
from common import normalized_se, observe
from common.channels.grids import bands_of
from common.errors import InvalidInputError
from common.parallel import single_threaded_blas
from common.protocol.index import further_size, index_size
from common.protocol.messages import ModelDescription
from common.types import Complex, Real
from gmmfb.console import note, print_table, progress_bar
from gmmfb.local_server import local_server
from gmmfb.plotting import COLOURS, MARKERS, check_plot_path, draw_ccdf, figure
from gmmfb.scoring import recorded_nse
from gmmfb.study.data import StudyData, load_data
from gmmfb.study.spec import DEFAULT_THRESHOLD, Channels
from mt_client import Operator, Terminal
from mt_client.connection import Connection
from mt_client.fleet import Recorded, Tally

_TERMINALS = 50
_CELL = "demo"
_REFINED_BYTES = 14  # With --refine and no size: about that of eType II's smallest report.
_RETRY_SECONDS = 10


@dataclass(frozen=True, eq=False)
class _Story:
    """What came of a run.

    Attributes:
        model: its description.
        uploaded_bytes: the size of the uplink file.
        tally: the recorded reports, and their HTTP bytes.
        nse: each report's.
        no_feedback_entry: the precoder for a terminal that has not reported.
    """

    model: ModelDescription
    uploaded_bytes: int
    tally: Tally
    nse: Real
    no_feedback_entry: Complex


@single_threaded_blas()
def _report_all(terminals: list[Terminal], link: Connection, bands: Complex, seed: int) -> Tally:
    """Send one report for each band, and read back what the server recorded."""
    rng = np.random.default_rng(seed)
    tally = Tally()
    with progress_bar(f"{len(bands)} reports") as progress:
        for number, band in enumerate(bands):
            terminal = terminals[number % len(terminals)]
            sent_before = link.bytes_sent
            received_before = link.bytes_received
            terminal.report(observe(band, terminal.pilots, terminal.snr_db, rng))
            tally.bytes_sent += link.bytes_sent - sent_before
            tally.bytes_received += link.bytes_received - received_before

            state = terminal.state()
            body = bytes.fromhex(state["body"])
            tally.recorded.append(Recorded(state["model"], terminal.snr_db, number, body))
            progress(number / len(bands))
    return tally


def _run(data: StudyData, options: FitOptions, snr_db: float, report_bytes: int | None) -> _Story:
    bands = bands_of(data.eval)
    token = new_secret()
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        local_server(Path(scratch), token=token) as url,
        Operator(url, token) as operator,
        closing(Connection(url, _RETRY_SECONDS)) as link,
    ):
        note(f"Base station at {url}")
        upload = Path(scratch) / "uplink.npy"
        np.save(upload, data.train)
        with progress_bar("Uploading") as progress:
            dataset = operator.upload(
                upload, progress=progress, axes="sample,time,subcarrier,mt,bs"
            )
        with progress_bar(f"Fitting ({options.scheme})") as progress:
            model = operator.fit(dataset["id"], progress=progress, **asdict(options))
        key = operator.activate(_CELL, model["id"])["attach_key"]

        terminals = [
            Terminal(link, _CELL, snr_db, key, report_bytes=report_bytes) for _ in range(_TERMINALS)
        ]
        no_feedback_entry = operator.precoder(terminals[0].id)
        tally = _report_all(terminals, link, bands, options.seed)
        return _Story(
            model=ModelDescription.model_validate(model["description"]),
            uploaded_bytes=upload.stat().st_size,
            tally=tally,
            nse=recorded_nse(operator, bands, tally.recorded),
            no_feedback_entry=no_feedback_entry,
        )


def _curves(story: _Story, bands: Complex, snr_db: float, further: int) -> dict[str, Real]:
    """Return each band's nSE: with the reports, and under two precoders that need none."""
    model = story.model
    size = f"{index_size(model.bits) + further} bytes" if further else f"{model.bits} bits"
    return {
        f"{model.scheme}: {size} from {model.pilots} pilots": story.nse,
        "no feedback": normalized_se(bands, story.no_feedback_entry, snr_db),
        "uniform power": normalized_se(bands, np.eye(model.n_tx) / model.n_tx**0.5, snr_db),
    }


def _print_traffic(story: _Story, further: int) -> None:
    model = story.model
    reports = len(story.tally.recorded)
    traffic = {
        "operator to base station: channels, once": story.uploaded_bytes,
        "base station to terminal: the GMM, once": model.download_bytes,
    }
    if further and model.refinement:
        traffic["  and its refinement"] = model.refinement.download_bytes
    traffic["terminal to base station: a report's body"] = index_size(model.bits) + further
    traffic["  with its HTTP headers"] = story.tally.bytes_sent // reports
    traffic["  the answer's HTTP headers"] = story.tally.bytes_received // reports
    print_table(("Traffic", "bytes"), [(label, f"{size:,}") for label, size in traffic.items()])


def _save_plot(curves: dict[str, Real], path: Path) -> None:
    with figure((4.9, 3.4), path) as drawing:
        axes = drawing.add_subplot()
        for (label, nse), colour, marker in zip(curves.items(), COLOURS, MARKERS, strict=False):
            draw_ccdf(axes, nse, label=label, color=colour, marker=marker)
        drawing.legend(loc="outside lower center", ncols=3)


def run_demo(source: Channels, options: FitOptions, report_bytes: int | None, plot: Path) -> None:
    """Run the demo and print its results.

    Args:
        source: the channels to read or generate.
        options: of the fit, with one SNR. The array is taken from the channels.
        report_bytes: the size of each report; None for the index alone, or 14 with `refine`.
        plot: where to save the nSE's complementary distribution (cCDF).
    """
    check_plot_path(plot)
    with progress_bar("Reading channels" if source.train else "Generating a cell"):
        data = load_data(source, Path(), with_downlink=False)
    for line in data.notes:
        note(line)

    # Either of --refine and --report-bytes asks for refined reports.
    if options.refine and report_bytes is None:
        report_bytes = _REFINED_BYTES
    further = further_size(report_bytes, options.bits)
    if further:
        options = replace(options, refine=options.refine or "single-user")
        if data.eval.shape[2] != data.train.shape[2]:
            raise InvalidInputError(
                "refined reports need files with the same subbands; keep as many of both with "
                "--subbands"
            )
    options = replace(options, array=data.panel.sizes, element_order=data.panel.order)
    [snr_db] = check_settings(data.train.shape, options).snr_db

    story = _run(data, options, snr_db, report_bytes)
    bands = bands_of(data.eval)
    curves = _curves(story, bands, snr_db, further)
    header = (
        f"{len(bands)} downlink channels, {snr_db:g} dB",
        "mean nSE",
        f"P(nSE > {DEFAULT_THRESHOLD})",
    )
    rows = [
        (label, f"{nse.mean():.3f}", f"{np.mean(nse > DEFAULT_THRESHOLD):.3f}")
        for label, nse in curves.items()
    ]
    print_table(header, rows)
    _print_traffic(story, further)
    _save_plot(curves, plot)
    expected = story.model.operating_points[0].expected_nse
    print(f"On held-out uplink terminals, the index alone had an nSE of {expected:.3f}")
    print(f"The fit took {story.model.fit_seconds:.0f} s. The cCDF plot is in {plot}")
