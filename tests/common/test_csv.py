import numpy as np
import pytest
from numpy.testing import assert_allclose

from common import ChannelFileError, read_channels

VALUES = np.array([[0.08 + 2.92j, -1.5 - 0.25j], [3 + 0j, 1e-3 - 2j], [0.5j, -4 + 1j]])
MATLAB = "0.08+2.92i,-1.5-0.25i\n3,1e-03-2i\n0+0.5i,-4+1i\n"
NUMPY = " (0.08+2.92j) (-1.5-0.25j)\n (3+0j) (1e-3-2j)\n (0+0.5j) (-4+1j)\n"
GERMAN = MATLAB.replace(",", ";").replace(".", ",")
FORMS = {
    "MATLAB": MATLAB.encode(),
    "NumPy": NUMPY.encode(),
    "byte-order mark": MATLAB.encode("utf-8-sig"),
    "UTF-16 with tabs": MATLAB.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": MATLAB.encode("utf-16-be"),
    "decimal commas": GERMAN.encode(),
    "title in a code page": f"Kanäle, März;\n;\nAntenne 1;Antenne 2\n{GERMAN}".encode("cp1252"),
    "blank rows and CRLF": f"\n{MATLAB},\n".replace("\n", "\r\n\r\n").encode(),
    "spaces in numbers": MATLAB.replace("+", " + ").encode(),
    "pandas": b",0,1\n0,(0.08+2.92j),(-1.5-0.25j)\n1,(3+0j),(0.001-2j)\n2,0.5j,(-4+1j)\n",
    "named parts": b"re0,im0,re1,im1\nV,V,V,V\n0.08,2.92,-1.5,-0.25\n3,0,0.001,-2\n0,0.5,-4,1\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_values(tmp_path, form):
    (path := tmp_path / "channels.csv").write_bytes(FORMS[form])
    found = read_channels(path)
    assert_allclose(found.channels * found.mean_power**0.5, VALUES[:, None], atol=1e-6)


@pytest.mark.parametrize(
    ("header", "warning"),
    [("ant2,ant1", "order of the header's numbers"), ("a,b,c", "only 2 hold values")],
)
def test_a_header_that_disagrees_gets_a_warning(tmp_path, header, warning):
    (path := tmp_path / "channels.csv").write_text(f"{header}\n{MATLAB}")
    assert warning in read_channels(path).warnings[-1]


def test_what_is_skipped_is_reported(tmp_path):
    (path := tmp_path / "channels.csv").write_text(f"Drive test\n{MATLAB}")
    assert read_channels(path).warnings == ("skipped line 1 as a title or header: 'Drive test'",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MATLAB + "1+1i\n", "line 4 has 1 values"),
        (MATLAB + "1+1i,n/a\n", "line 4, column 2: 'n/a'"),
        (MATLAB + "1+1i,NaN\n", "sample 3 .* NaN"),
        (MATLAB + "#DIV/0!,1+1i\n", "line 4, column 1: '#DIV/0!'"),
        ("re0,im0\n(0.3),2.5\n-1.5,0.2\n0.1,(4)\n", r"line 2, column 1: '\(0.3\)'"),
        ("0.3,2.5\n-1.5,0.2\n", "only real numbers"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    (path := tmp_path / "channels.csv").write_text(text)
    with pytest.raises(ChannelFileError, match=message):
        read_channels(path)
