"""Files that other people published, each with its right reading."""

import pytest

from common import ChannelFileError, read_channels

SIONNA_AXES = "sample,sample,bs,sample,mt,sample,sample"


@pytest.mark.parametrize(
    ("name", "options", "shape", "power"),
    [
        ("coupling_H_test_v73.mat", (), (100, 8, 36), 0.04007),
        ("insite_16x16x100_v7.mat", (None, "bs,sample,sample"), (1600, 1, 16), 1.196e-10),
        ("ris_multivar_v7.mat", ("Hd_w", "sample,bs,sample"), (400, 1, 4), 0.967),
        (
            "intel5300_measured_cells_v7.mat",
            ("csi_scaled", "sample,mt,bs,sample"),
            (780, 2, 3),
            585,
        ),
        ("sionna_cir_ofdm.npz", ("h_freq", SIONNA_AXES), (784, 4, 64), 4.2e-8),
    ],
)
def test_readings(shared, name, options, shape, power):
    found = read_channels(shared / "user-files" / name, *options)
    assert found.channels.shape == shape
    assert found.mean_power / power == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("name", "variable", "message"),
    [
        ("insite_16x16x100_v7.mat", None, r"\(16, 16, 100\) is the base station; pass axes"),
        ("ris_multivar_v7.mat", None, r"'Hd_w' \(\d+, 4, \d+\).*pass variable"),
        ("intel5300_measured_cells_v7.mat", None, r"\(26, 2, 3, 30\).*pass axes"),
        ("intel5300_measured_ragged_v7.mat", "csi_scaled", r"different shapes \((\d+ of .*){3}"),
        ("sionna_cir_ofdm.npz", None, r"'h_freq' \(1, 1, 64, 1, 4, 14, 56\).*pass variable"),
    ],
)
def test_questions(shared, name, variable, message):
    with pytest.raises(ChannelFileError, match=message):
        read_channels(shared / "user-files" / name, variable)
