"""The whole story through a real server: upload, fit, download, report, score."""

import itertools
import tempfile
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from bs_server.credentials import new_secret
from bs_server.design.settings import FitOptions, check_settings
from common import at_own_snrs, observe
from common.channels.grids import bands_of
from common.channels.path_loss import median_snr_of
from common.errors import InvalidInputError
from common.link.names import Link
from common.parallel import single_threaded_blas
from common.protocol.index import further_size, index_size
from common.protocol.messages import ModelDescription
from common.types import Complex, Real
from gmmfb.channels.dataset import Needs, load_data
from gmmfb.config.sweep import DEFAULT_THRESHOLD, Channels
from gmmfb.console import note, print_table, progress_bar
from gmmfb.local_server import local_server
from gmmfb.reporting.figures import COLOURS, MARKERS, check_plot_path, draw_ccdf, figure
from gmmfb.scoring import Scores, recorded_scores, score
from gmmfb.study.unused import warn_of_unused_channels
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
        scores: each report's.
        no_feedback_entries: the precoder for a terminal that has not reported, by its SNR.
    """

    model: ModelDescription
    uploaded_bytes: int
    tally: Tally
    scores: Scores
    no_feedback_entries: dict[float, Complex]


@single_threaded_blas()
def _report_all(senders: list[Terminal], link: Connection, bands: Complex, seed: int) -> Tally:
    """Have each band's sender report it, and read back what the server recorded."""
    rng = np.random.default_rng(seed)
    tally = Tally()
    with progress_bar(f"{len(bands)} reports") as progress:
        for number, (terminal, band) in enumerate(zip(senders, bands, strict=True)):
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


def _run(
    uplink: Complex, bands: Complex, snrs_db: Real, options: FitOptions, report_bytes: int | None
) -> _Story:
    """Fit on the `uplink` grid, and report the downlink `bands`, each at its own SNR."""
    token = new_secret()
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        local_server(Path(scratch), token=token) as url,
        Operator(url, token) as operator,
        closing(Connection(url, _RETRY_SECONDS)) as link,
    ):
        note(f"Base station at {url}")
        upload = Path(scratch) / "uplink.npy"
        np.save(upload, uplink)
        with progress_bar("Uploading") as progress:
            dataset = operator.upload(
                upload, progress=progress, axes="sample,time,subcarrier,mt,bs"
            )
        with progress_bar(f"Fitting ({options.scheme})") as progress:
            model = operator.fit(dataset["id"], progress=progress, **asdict(options))
        key = operator.activate(_CELL, model["id"])["attach_key"]

        # The terminals of each SNR take turns to report the bands of that SNR.
        levels_db = np.unique(snrs_db).tolist()
        terminals = {
            snr_db: [
                Terminal(link, _CELL, snr_db, key, report_bytes=report_bytes)
                for _ in range(max(_TERMINALS // len(levels_db), 1))
            ]
            for snr_db in levels_db
        }
        entries = {snr_db: operator.precoder(group[0].id) for snr_db, group in terminals.items()}
        turns = {snr_db: itertools.cycle(group) for snr_db, group in terminals.items()}
        tally = _report_all([next(turns[snr_db]) for snr_db in snrs_db], link, bands, options.seed)
        return _Story(
            model=ModelDescription.model_validate(model["description"]),
            uploaded_bytes=upload.stat().st_size,
            tally=tally,
            scores=recorded_scores(operator, bands, tally.recorded),
            no_feedback_entries=entries,
        )


def _results(story: _Story, bands: Complex, snrs_db: Real, further: int) -> dict[str, Scores]:
    """Score each band: with the reports, and under two precoders that need none."""
    model = story.model
    uniform = np.eye(model.n_tx) / model.n_tx**0.5
    without_reports = []
    with_uniform_power = []
    for snr_db, entry in story.no_feedback_entries.items():
        without_reports.append(score(bands[snrs_db == snr_db], entry, snr_db))
        with_uniform_power.append(score(bands[snrs_db == snr_db], uniform, snr_db))
    size = f"{index_size(model.bits) + further} bytes" if further else f"{model.bits} bits"
    return {
        f"{model.scheme}: {size} from {model.pilots} pilots": story.scores,
        "no feedback": Scores(*np.hstack(without_reports)),
        "uniform power": Scores(*np.hstack(with_uniform_power)),
    }


def _print_results(title: str, results: dict[str, Scores], link: Link) -> None:
    header = [title, "mean nSE", f"P(nSE > {DEFAULT_THRESHOLD})"]
    rows = [
        [label, f"{nse.mean():.3f}", f"{np.mean(nse > DEFAULT_THRESHOLD):.3f}"]
        for label, (nse, _) in results.items()
    ]
    if link == "nr":
        header.append("throughput")
        for row, (_, throughputs) in zip(rows, results.values(), strict=True):
            row.append("" if np.isnan(throughputs).any() else f"{throughputs.mean():.2f}")
    print_table(header, rows)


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
    warn_of_unused_channels(source, sweeps=[])
    with progress_bar("Reading channels" if source.train else "Generating a cell"):
        data = load_data(source, Path(), Needs())
    for line in data.notes:
        note(line)
    if data.eigenvectors:
        raise InvalidInputError(
            "the demo shows rates, and eigenvectors give only an SGCS; use `gmmfb compare`"
        )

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
    settings = check_settings(data.train.shape, options)
    [snr_db] = settings.snr_db

    # Near and far terminals work at their own SNRs, and need a model for all of those.
    if settings.of_median:
        grid, snrs_db = at_own_snrs(data.eval, median_snr_db=snr_db)
    else:
        grid, snrs_db = at_own_snrs(data.eval, snr_db)
        if data.train_powers is not None:
            median_snr_db = median_snr_of(data.train_powers, snr_db)
            options = replace(options, snr_db=None, median_snr_db=median_snr_db)
    bands = bands_of(grid)
    snrs_db = np.repeat(snrs_db, grid.shape[1])

    story = _run(data.uplink(), bands, snrs_db, options, report_bytes)
    results = _results(story, bands, snrs_db, further)
    level = f"median {snr_db:g} dB" if settings.of_median else f"{snr_db:g} dB"
    _print_results(f"{len(bands)} downlink channels, {level}", results, options.link)
    _print_traffic(story, further)
    _save_plot({label: nse for label, (nse, _) in results.items()}, plot)
    points = story.model.operating_points
    point = min(points, key=lambda point: abs(point.snr_db - np.median(snrs_db)))
    where = f" at {point.snr_db:g} dB" if len(points) > 1 else ""
    print(
        f"On held-out uplink terminals{where}, the index alone had an nSE of "
        f"{point.expected_nse:.3f}"
    )
    print(f"The fit took {story.model.fit_seconds:.0f} s. The cCDF plot is in {plot}")
