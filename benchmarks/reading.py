"""What the reader's checks on axes and domains add to the time for a file of 1 GB."""

import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.harness import in_turns, report
from common import generate_channels, read_channels
from common.channels import reader, readings

FILE_BYTES = 10**9


def without_checks(read):
    """Run `read` with the checks switched off."""
    with (
        mock.patch.object(readings, "doubt_about_axes", return_value=None),
        mock.patch.object(reader, "_doubts", return_value=[]),
    ):
        read()


def run():
    """Time a wideband file with named axes, and a narrowband one with inferred axes."""
    rng = np.random.default_rng(0)
    bands = generate_channels(1000, rng, array="8x2x2", n_rx=4, subbands=13).downlink
    cases = {
        "named axes": (bands, "sample,subcarrier,mt,bs"),
        "inferred axes": (bands[:, 0], None),
    }
    for name, (channels, axes) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "channels.npy"
            np.save(path, np.concatenate([channels] * (FILE_BYTES // channels.nbytes + 1)))
            read = partial(read_channels, path, axes=axes)
            checked, bare = in_turns(read, partial(without_checks, read), rounds=3)
        label = f"Reading 1 GB with {name}: times without the checks"
        report(label, checked / bare, f"{checked:.1f} s", at_most=2)
