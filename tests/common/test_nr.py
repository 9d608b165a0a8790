"""The NR codebooks against the standard's formulas, and against test data where that is at hand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from common import (
    ETypeII,
    ETypeIIReport,
    GmmFeedbackWarning,
    InvalidInputError,
    PayloadError,
    TypeI,
    TypeIReport,
    generate_channels,
    sgcs,
    spectral_efficiency,
    unit_power,
)
from common.mimo.antennas import Panel
from common.nr.bits import subset, subset_number
from common.nr.ports import ARRAYS
from tests.twins import gaussian


@pytest.fixture(scope="module")
def bands():
    pairs = generate_channels(40, np.random.default_rng(0), array="8x2x2", n_rx=4, subbands=13)
    return unit_power(pairs.downlink)


def test_type1_codewords_equal_the_test_data(shared):
    with np.load(shared / "nr/type1.npz") as data:
        names = [name for name in data if name.startswith("W_")]
        for name in names:
            _, array, rank = name.split("_")
            assert_allclose(TypeI(f"{array}x2").codewords(int(rank[1])), data[name], atol=1e-6)
    assert len(names) == 16


def test_type1_codewords_worked_by_hand():
    two = TypeI((1, 1, 2))
    assert_allclose(
        two.codewords(1)[:, :, 0] * 2**0.5, [[1, 1], [1, 1j], [1, -1], [1, -1j]], atol=1e-12
    )
    assert_allclose(two.codewords(2) * 2, [[[1, 1], [1, -1]], [[1, 1], [1j, -1j]]], atol=1e-12)
    # Rank 2, i11 = 2, i13 = 1, i2 = 1 on (2, 1): the beams are (1, j) and (1, -j), and phi is j.
    expected = np.array([[1, 1j, 1j, -1], [1, -1j, -1j, -1]]).T / 8**0.5
    assert_allclose(TypeI((2, 1, 2)).decode("01" + "010" + "1" + "1")[0], expected, atol=1e-12)


@pytest.mark.parametrize("sides", ARRAYS)
def test_type1_codewords_are_orthogonal_with_power_one(sides):
    codebook = TypeI((*sides, 2))
    for rank in range(1, codebook.max_rank + 1):
        words = codebook.codewords(rank)
        assert np.abs(words.conj().swapaxes(1, 2) @ words - np.eye(rank) / rank).max() < 1e-12


@pytest.mark.parametrize(
    ("array", "wideband", "subband"),
    [
        ("2x1x2", (5, 5, 4, 4), (29, 17, 16, 16)),
        ("4x1x2", (6, 7, 7, 7), (30, 19, 19, 19)),
        ("16x1x2", (8, 9, 8, 8), (32, 21, 20, 20)),
        ("8x2x2", (10, 11, 10, 10), (34, 23, 22, 22)),
    ],
)
def test_type1_bit_counts(array, wideband, subband):
    for by_subband, counts in ((False, wideband), (True, subband)):
        codebook = TypeI(array, 13, subband_reports=by_subband)
        for rank, count in enumerate(counts, 1):
            bits = f"{rank - 1:02b}" + "0" * count
            assert codebook.pack(codebook.unpack(bits)) == bits


@pytest.mark.parametrize("by_subband", [False, True])
def test_the_type1_search_finds_the_best_rate(bands, by_subband):
    codebook, few = TypeI("4x1x2", 3, subband_reports=by_subband), bands[:6, :3, :, ::4]
    for band, report in zip(few, codebook.select(few, 5), strict=True):
        best = 0
        for rank in range(1, 5):
            seen = band[:, None] @ codebook.codewords(rank)
            rates = np.linalg.slogdet(np.eye(4) + 10**0.5 * seen @ seen.conj().swapaxes(2, 3))[1]
            grouped = rates.reshape(3, -1, (4 if rank == 1 else 2) if by_subband else 1)
            best = max(best, grouped.max(axis=2).mean(axis=0).max() / np.log(2))
        chosen = codebook.decode(codebook.pack(report))
        assert spectral_efficiency(band[None], chosen[None], 10**-0.5) == pytest.approx(
            best, rel=1e-5
        )


@pytest.mark.filterwarnings("ignore:NR has no eType II report")
def test_etype2_decodes_the_test_data(shared):
    with np.load(shared / "nr/etype2.npz") as data:
        names = [name[:-1] for name in data if name.endswith("_W")]
        for name in names:
            array, subbands, combination, _, _ = name.split("_")
            own = {key[len(name) :]: data[key] for key in data if key.startswith(name)}
            codebook = ETypeII(f"{array}x2", int(subbands[1:]), int(combination[2:]))
            rank, taps = own["taps"].shape
            rows = own["i18"] if rank > 1 else np.flatnonzero(own["bitmap"][0, 0])[own["i18"]]
            window = -(-int(own["i15"]) % (2 * taps)) if codebook.subbands > 19 else 0
            values = (own[key] for key in ("k1", "bitmap", "k2", "c"))
            report = ETypeIIReport(
                tuple(own["q"]), tuple(own["beams"]), window, own["taps"], rows, *values
            )
            assert subset_number(report.beams, codebook.panel.n_tx // 2) == own["i12"]
            assert_allclose(codebook.decode(codebook.pack(report)), own["W"], atol=1e-6)
    assert len(names) == 28


def test_subsets_have_the_standards_numbers():
    assert (subset_number((2, 3, 4, 5), 16), subset_number((0, 1, 2, 3), 16)) == (1000, 1819)
    assert subset(100, 3, 12) == (2, 5, 10)  # The taps 3, 6 and 11 of 13.


def test_an_etype2_precoder_worked_by_hand():
    # Beams (1, 1) and (1, -1); the second polarisation has half the amplitude, a quarter turn on.
    bitmap = np.array([[[1, 0, 0, 1]]])
    values = np.array([[0]]), np.array([0]), np.array([[15, 11]]), bitmap, 7 * bitmap
    report = ETypeIIReport((0, 0), (0, 1), 0, *values, np.array([[[0, 0, 0, 4]]]))
    codebook = ETypeII("2x1x2", 1, 2)
    expected = np.array([1, 1, 0.5j, -0.5j]) / 2.5**0.5
    assert_allclose(codebook.decode(codebook.pack(report))[0, :, 0], expected, atol=1e-12)


LARGEST = {
    1: (62, 113, 100, 111),
    2: (91, 169, 156, 167),
    3: (111, 207, 187, 207),
    4: (168, 319, 299, 319),
    5: (225, 431, 471, 511),
    6: (279, 539, 527, 567),
    7: (243, 467),
    8: (328, 635),
}
COUNT_FIELD = {1: 3, 2: 4, 3: 4, 4: 5, 5: 6, 6: 6, 7: 6, 8: 7}


@pytest.mark.parametrize("combination", LARGEST)
def test_etype2_bit_counts(rng, combination):
    codebook, rich = ETypeII("8x2x2", 13, combination), gaussian(rng, 5, 13, 4, 32)
    outside = COUNT_FIELD[combination] + (2 if combination < 7 else 1)
    for rank, count in enumerate(LARGEST[combination], 1):
        assert (
            max(len(codebook.pack(one)) for one in codebook.select(rich, 0, rank))
            == count + outside
        )


@pytest.mark.filterwarnings("ignore:NR has no eType II report")
@settings(max_examples=80)
@given(
    st.sampled_from(ARRAYS[1:]), st.integers(1, 40), st.integers(1, 8), st.integers(1, 4), st.data()
)
def test_reports_survive_packing_and_damage_is_refused_or_valid(
    sides, subbands, combination, rank, data
):
    n_tx, rng = 2 * sides[0] * sides[1], np.random.default_rng(subbands)
    combination = min(combination, 8 if n_tx == 32 else 6 if n_tx > 4 else 2)
    for codebook in (
        ETypeII((*sides, 2), subbands, combination, max_rank=rank),
        TypeI((*sides, 2), subbands, subband_reports=combination > 4, max_rank=rank),
    ):
        [report] = codebook.select(gaussian(rng, 1, subbands, 4, n_tx), 20)
        bits = codebook.pack(report)
        assert codebook.unpack(bits) == report
        at = data.draw(st.integers(0, len(bits) - 1))
        for other in (bits, bits[:at] + "10"[int(bits[at])] + bits[at + 1 :]):
            try:
                assert_allclose(np.linalg.norm(codebook.decode(other), axis=(1, 2)), 1)
            except PayloadError:
                assert other != bits
        for wrong in (bits[:-1], bits + "0"):
            with pytest.raises(PayloadError):
                codebook.unpack(wrong)


def test_above_19_subbands_nr_halves_the_taps_and_the_released_report_warns(rng):
    rich = gaussian(rng, 1, 32, 4, 32)
    [report] = ETypeII("8x2x2", 32, 6, precoders_per_subband=2).select(rich, 0, rank=1)
    assert report.taps.shape == (1, 8)
    with pytest.warns(GmmFeedbackWarning, match="give precoders_per_subband=2"):
        released = ETypeII("8x2x2", 32, 6)
    [report] = released.select(rich, 0, rank=1)
    assert report.taps.shape == (1, 16)


def test_more_bits_give_a_closer_beam_in_any_element_order(bands):
    def closeness(codebook, channels):
        reports = codebook.select(channels, 10)
        return sgcs(
            channels, np.array([codebook.decode(codebook.pack(one)) for one in reports])
        ).mean()

    books = [TypeI("8x2x2", 13, max_rank=1)] + [
        ETypeII("8x2x2", 13, c, max_rank=1) for c in (1, 3, 6)
    ]
    values = [closeness(book, bands) for book in books]
    assert np.diff(values).min() > 0.03
    shuffled = bands[..., Panel.of("8x2x2", "hvp").ports]
    other = ETypeII("8x2x2", 13, 6, max_rank=1, element_order="hvp")
    assert closeness(other, shuffled) == pytest.approx(values[-1], abs=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TypeI("8x4"), "single-polarised; .*array=4x4x2"),
        (lambda: TypeI("5x1x2"), "none of 10 ports"),
        (lambda: ETypeII("1x1x2"), "none of 2 ports, so keep 4, 8"),
        (lambda: ETypeII("4x1x2", 13, 7), "use 1 to 6"),
        (lambda: ETypeII("8x2x2", 32, 7, precoders_per_subband=2), "R = 2, .*use 1 to 6"),
        (lambda: ETypeII("8x2x2", 39, precoders_per_subband=2), "at most 38 precoders"),
        (lambda: ETypeII("8x2x2", 20, precoders_per_subband=1), "give precoders_per_subband=2"),
        (lambda: ETypeII("8x2x2", 13).select(np.ones((2, 5, 4, 32)), 0), "terminals, 13, n_rx, 32"),
    ],
)
def test_what_nr_does_not_define_is_refused(make, message):
    with pytest.raises(InvalidInputError, match=message):
        make()


@pytest.mark.parametrize("array", ["8x3x2", "6x4x2", "16x2x2", "8x4x2", "16x4x2", "8x8x2"])
def test_the_arrays_of_release_19(array):
    n1, n2, _ = map(int, array.split("x"))
    bands = unit_power(
        generate_channels(3, np.random.default_rng(0), array=array, n_rx=4, subbands=4).downlink
    )
    type1 = TypeI(array, 4)

    def beam(along_n1, along_n2):
        turns = np.add.outer(
            np.arange(n1) * along_n1 / (4 * n1), np.arange(n2) * along_n2 / (4 * n2)
        )
        return np.exp(2j * np.pi * turns).ravel()

    offsets = {2: [(0, 0), (4, 0), (0, 4), (8, 0)], 4: [(4, 0), (0, 4), (4, 4), (8, 0)]}
    for rank, signs in ((2, (1, -1)), (4, (1, 1, -1, -1))):
        for i13, (k1, k2) in enumerate(offsets[rank]):
            beams = [beam(5, 7), beam(5 + k1, 7 + k2)] * 2
            columns = [np.r_[v, sign * 1j * v] for v, sign in zip(beams, signs, strict=False)]
            decoded = type1.decode(type1.pack(TypeIReport(rank, 5, 7, i13, (1,))))
            assert_allclose(
                decoded[0], np.transpose(columns) / (2 * n1 * n2 * rank) ** 0.5, atol=1e-6
            )

    rates = []
    for codebook in (
        TypeI(array, 4, max_rank=2),
        *(ETypeII(array, 4, number, max_rank=2) for number in (6, 8)),
    ):
        precoders = [
            codebook.decode(codebook.pack(report)) for report in codebook.select(bands, 10)
        ]
        rates.append(
            sum(
                spectral_efficiency(band[None], v[None], 0.1)[0]
                for band, v in zip(bands, precoders, strict=True)
            )
        )
    # Combination 8 has more beams than 6 but fewer delays, so either may lead.
    assert rates[0] < min(rates[1:])


def test_changing_one_codebooks_codewords_leaves_another_alone():
    before = TypeI("4x1x2").codewords(2).copy()
    TypeI("4x1x2").codewords(2)[:] = 0
    assert (TypeI("4x1x2").codewords(2) == before).all()
