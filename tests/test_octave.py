"""The MATLAB example in real Octave, against a real server, and files that Octave really saves."""

import shutil
import subprocess

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from common import observe, read_channels
from mt_client import Encoder
from tests.servers import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")


def octave(script, folder):
    command = ["octave-cli", "--norc", "--path", ROOT / "examples", "--eval", script]
    done = subprocess.run(
        command, cwd=folder, capture_output=True, text=True, env={"PATH": "/usr/bin:/bin"}
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(("scheme", "subbands"), [("gmm", 1), ("gmm", 3), ("tuned", 3)])
def test_the_example_sends_pythons_indices(
    server, stock, downlink, rng, tmp_path, scheme, subbands
):
    model, cell = getattr(stock, scheme), f"octave-{scheme}-{subbands}"
    key, gmm = server.operator.activate(cell, model)["attach_key"], server.operator.gmm(model)
    seen = observe(np.repeat(downlink[:20, None], subbands, axis=1), gmm.pilots, 0, rng)
    scipy.io.savemat(tmp_path / "seen.mat", {"Y": seen.transpose(2, 3, 1, 0).astype(complex)})
    call = f"terminal('{server.url}', '{cell}', '{key}', 0, @(P, n) Y(:, :, :, n), 20)"
    indices = [
        int(word) for word in octave(f"load seen.mat; printf('%d ', {call})", tmp_path).split()
    ]
    assert indices == Encoder(gmm, 0).encode_batch(seen).tolist()
    [state] = server.http.get(f"/v1/cells/{cell}/terminals").json()["items"]
    assert (state["index"], state["reports"]) == (indices[-1], 20)
    server.operator.delete("cells", cell, force=True)


def test_every_way_that_octave_saves(tmp_path):
    octave(
        "H = reshape((1:96) + 1i * (96:-1:1), 12, 2, 4) - 50 - 50i; note = 'two words';"
        "for u = 1:12, user{u}.channel = squeeze(H(u, :, :)); user{u}.name = 'x'; end;"
        "save -text text.mat note H user; save -hdf5 hdf5.mat note H user;"
        "save -v7 v7.mat note H user",
        tmp_path,
    )
    values = np.arange(1, 97) - 50 + 1j * (np.arange(96, 0, -1) - 50)
    for name in ("text", "hdf5", "v7"):
        for variable in ("H", "user/channel"):
            found = read_channels(tmp_path / f"{name}.mat", variable, "sample,mt,bs")
            assert_allclose(
                found.channels * found.mean_power**0.5,
                values.reshape(12, 2, 4, order="F"),
                atol=1e-4,
            )
