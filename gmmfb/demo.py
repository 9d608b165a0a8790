"""The whole story through a real server: upload, fit, download, report, score."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from bs_server.credentials import new_secret
from bs_server.design.settings import check_settings
from common import normalized_se, observe
from common.errors import InvalidInputError
from common.parallel import single_threaded_blas
from common.protocol.index import index_size
from common.types import Complex
from gmmfb.console import note, print_table, progress_bar
from gmmfb.local_server import local_server
from gmmfb.plotting import COLOURS, MARKERS, draw_ccdf, figure
from gmmfb.scoring import recorded_nse
from gmmfb.study.data import load_data
from gmmfb.study.spec import Channels
from mt_client import Operator, Terminal
from mt_client.connection import Connection
from mt_client.fleet import Recorded

_TERMINALS = 50
_CELL = "demo"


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
            recorded.append(Recorded(state["model"], terminal.snr_db, number, state["index"]))
            progress(number / len(channels))
    return recorded, sent, received


def run_demo(source: Channels, settings: dict[str, Any], plot: Path) -> None:
    """`settings` are those of the fit: scheme, bits, pilots, snr_db and seed."""
    if not plot.parent.is_dir() or plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InvalidInputError(
            f"cannot save {plot}; give a .png, .pdf or .svg in an existing folder"
        )
    with progress_bar("Reading channels" if source.train else "Generating a cell"):
        data = load_data(source, Path(), with_downlink=False)
    for line in data.notes:
        note(line)
    check_settings(data.train[:, None, None].shape, array=data.array, **settings)
    snr_db, channels, token = settings["snr_db"], data.eval, new_secret()

    with (
        tempfile.TemporaryDirectory() as scratch,
        local_server(Path(scratch), token=token) as url,
        Operator(url, token) as operator,
    ):
        note(f"Base station at {url}")
        upload = Path(scratch) / "uplink.npy"
        np.save(upload, data.train)
        with progress_bar("Uploading") as progress:
            dataset = operator.upload(upload, progress=progress, axes="sample,mt,bs")
        with progress_bar(f"Fitting ({settings['scheme']})") as progress:
            model = operator.fit(dataset["id"], array=data.array, progress=progress, **settings)
        key, link = operator.activate(_CELL, model["id"])["attach_key"], Connection(url, 10)
        terminals = [Terminal(link, _CELL, snr_db, key) for _ in range(_TERMINALS)]
        blind = operator.precoder(terminals[0].id)
        recorded, sent, received = _report_all(terminals, link, channels, settings["seed"])
        link.close()
        fed_back, uploaded = recorded_nse(operator, channels, recorded), upload.stat().st_size

    described, n_tx = model["description"], channels.shape[2]
    name = f"{described['scheme']}: {described['bits']} bits from {described['pilots']} pilots"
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
        "terminal to base station: a report's body": index_size(described["bits"]),
        "  with its HTTP headers": sent // len(channels),
        "  the answer's HTTP headers": received // len(channels),
    }
    print_table(("Traffic", "bytes"), [(label, f"{size:,}") for label, size in traffic.items()])
    with figure((4.9, 3.4), plot) as drawing:
        axes = drawing.add_subplot()
        for (label, nse), colour, marker in zip(curves.items(), COLOURS, MARKERS, strict=False):
            draw_ccdf(axes, nse, label=label, color=colour, marker=marker)
        drawing.legend(loc="outside lower center", ncols=3)
    print(f"The fit took {described['fit_seconds']:.0f} s. The cCDF plot is in {plot}")
