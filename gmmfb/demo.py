"""The whole story through a real server: upload, fit, download, report, score."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from bs_server.credentials import new_secret
from bs_server.design.settings import check_settings
from common import normalized_se, observe
from common.channels.grids import bands_of
from common.errors import InvalidInputError
from common.parallel import single_threaded_blas
from common.protocol.index import further_size, index_size
from common.types import Complex
from gmmfb.console import note, print_table, progress_bar
from gmmfb.local_server import local_server
from gmmfb.plotting import COLOURS, MARKERS, check_plot_path, draw_ccdf, figure
from gmmfb.scoring import recorded_nse
from gmmfb.study.data import load_data
from gmmfb.study.spec import Channels
from mt_client import Operator, Terminal
from mt_client.connection import Connection
from mt_client.fleet import Recorded

_TERMINALS = 50
_CELL = "demo"
_REFINED_BYTES = 14


@single_threaded_blas()
def _report_all(
    terminals: list[Terminal], link: Connection, channels: Complex, seed: int
) -> tuple[list[Recorded], int, int]:
    """One report per channel. Returns what the server recorded, and the HTTP bytes each way."""
    rng, recorded, sent, received = np.random.default_rng(seed), [], 0, 0
    with progress_bar(f"{len(channels)} reports") as progress:
        for number, channel in enumerate(channels):
            terminal = terminals[number % len(terminals)]
            before = link.bytes_sent, link.bytes_received
            terminal.report(observe(channel, terminal.pilots, terminal.snr_db, rng))
            sent += link.bytes_sent - before[0]
            received += link.bytes_received - before[1]
            state = terminal.state()
            recorded.append(
                Recorded(state["model"], terminal.snr_db, number, bytes.fromhex(state["body"]))
            )
            progress(number / len(channels))
    return recorded, sent, received


def run_demo(
    source: Channels, settings: dict[str, Any], report_bytes: int | None, plot: Path
) -> None:
    """`settings` are those of the fit: scheme, bits, pilots, snr_db, seed, refine and layers."""
    check_plot_path(plot)
    with progress_bar("Reading channels" if source.train else "Generating a cell"):
        data = load_data(source, Path(), with_downlink=False)
    for line in data.notes:
        note(line)
    if settings["refine"] and report_bytes is None:
        report_bytes = _REFINED_BYTES
    if further := further_size(report_bytes, settings["bits"]):
        settings = settings | {"refine": settings["refine"] or "single-user"}
        if data.eval.shape[2] != data.train.shape[2]:
            raise InvalidInputError(
                "refined reports need files with the same subbands; keep as many of both"
            )
    settings = settings | {"array": data.panel.sizes, "element_order": data.panel.order}
    check_settings(data.train.shape, **settings)
    snr_db, channels, token = settings["snr_db"], bands_of(data.eval), new_secret()

    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        local_server(Path(scratch), token=token) as url,
        Operator(url, token) as operator,
    ):
        note(f"Base station at {url}")
        upload = Path(scratch) / "uplink.npy"
        np.save(upload, data.train)
        with progress_bar("Uploading") as progress:
            dataset = operator.upload(
                upload, progress=progress, axes="sample,time,subcarrier,mt,bs"
            )
        with progress_bar(f"Fitting ({settings['scheme']})") as progress:
            model = operator.fit(dataset["id"], progress=progress, **settings)
        key, link = operator.activate(_CELL, model["id"])["attach_key"], Connection(url, 10)
        terminals = [
            Terminal(link, _CELL, snr_db, key, report_bytes=report_bytes) for _ in range(_TERMINALS)
        ]
        blind = operator.precoder(terminals[0].id)
        recorded, sent, received = _report_all(terminals, link, channels, settings["seed"])
        link.close()
        fed_back, uploaded = recorded_nse(operator, channels, recorded), upload.stat().st_size

    described, n_tx = model["description"], channels.shape[3]
    size = index_size(described["bits"]) + further
    sent_as = f"{size} bytes" if further else f"{described['bits']} bits"
    name = f"{described['scheme']}: {sent_as} from {described['pilots']} pilots"
    curves = {
        name: fed_back,
        "no feedback": normalized_se(channels, blind, snr_db),
        "uniform power": normalized_se(channels, np.eye(n_tx) / n_tx**0.5, snr_db),
    }
    print_table(
        (f"{len(channels)} downlink channels, {snr_db:g} dB", "mean nSE", "P(nSE > 0.8)"),
        [
            (label, f"{nse.mean():.3f}", f"{np.mean(nse > 0.8):.3f}")
            for label, nse in curves.items()
        ],
    )
    traffic = {
        "operator to base station: channels, once": uploaded,
        "base station to terminal: the GMM, once": described["download_bytes"],
        **({"  and its refinement": described["refinement"]["download_bytes"]} if further else {}),
        "terminal to base station: a report's body": size,
        "  with its HTTP headers": sent // len(channels),
        "  the answer's HTTP headers": received // len(channels),
    }
    print_table(("Traffic", "bytes"), [(label, f"{size:,}") for label, size in traffic.items()])
    with figure((4.9, 3.4), plot) as drawing:
        axes = drawing.add_subplot()
        for (label, nse), colour, marker in zip(curves.items(), COLOURS, MARKERS, strict=False):
            draw_ccdf(axes, nse, label=label, color=colour, marker=marker)
        drawing.legend(loc="outside lower center", ncols=3)
    expected = described["operating_points"][0]["expected_nse"]
    print(f"On held-out uplink terminals, the index alone had an nSE of {expected:.3f}")
    print(f"The fit took {described['fit_seconds']:.0f} s. The cCDF plot is in {plot}")
