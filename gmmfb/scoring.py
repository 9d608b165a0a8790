"""Score the indices that a base station recorded, with the codebooks that it exports."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bs_server.design.model import nearest_level
from common import normalized_se
from common.types import Complex, Real
from mt_client import Operator
from mt_client.fleet import Recorded


def download_codebooks(operator: Operator, model: str) -> tuple[Complex, list[float]]:
    """A model's factors (n_snr, 2^B, n_tx, rank), and their SNRs."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "codebook.npz"
        operator.export_codebook(model, path)
        with np.load(path) as exported:
            return exported["V"], exported["snr_db"].tolist()


def recorded_nse(operator: Operator, channels: Complex, recorded: Sequence[Recorded]) -> Real:
    """The nSE of each recorded index on the channel that it was for, in no particular order."""
    books = {model: download_codebooks(operator, model) for model in {r.model for r in recorded}}
    groups: dict[tuple[str, float], list[tuple[int, int]]] = {}
    for one in recorded:
        groups.setdefault((one.model, one.snr_db), []).append((one.channel, one.entry))
    parts = [np.empty(0)]
    for (model, snr_db), pairs in groups.items():
        (codebooks, levels), (rows, entries) = books[model], np.array(pairs).T
        precoders = codebooks[nearest_level(levels, snr_db), entries]
        parts.append(normalized_se(channels[rows], precoders, snr_db))
    return np.concatenate(parts)
