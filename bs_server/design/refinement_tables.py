"""Learn a refinement's tables from stacks: the beams' components, the band's, then the code.

`docs/refined.md` says how the constants were chosen.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from common.mimo.hermitian import adjoint, flatten, strongest_eigen
from common.parallel import blocks, parallel_map
from common.refine.constants import CLASSES, COST_UNITS_PER_BIT, MAGNITUDES, TOTAL, UNIT_CLASS
from common.refine.refinement import Refinement, along_band, parts, unit_columns
from common.refine.rotations import smoothed, triangular
from common.refine.search import BeamScorer, Search
from common.refine.stacks import Use
from common.types import Complex, Integers, Real

_BLOCK = 128
_VARIANCE_FLOOR = 1e-4  # Where a stack has mean |x|^2 = 1.

# The components over the antennas.
_MOST_COMPONENTS = 64
_MOST_BASIS_BYTES = 192 * 1024  # Their bases are most of the download.
_SAMPLES_PER_COMPONENT = 30
_ROUNDS = 10
_MOST_FREQUENCIES = 2**14  # Beyond this, one row of component frequencies serves all indices.
_PRIOR_REPORTS = 8  # Each index's row starts with so many reports, spread as all reports are.

# The component over the band.
_BAND_SAMPLES = 3000
_SMALLEST_MEAN = 0.05  # A mean is kept if its square is this share of the variance,
_MEAN_STANDARD_ERRORS = 3  # beyond so many standard errors.

# The code. Its tables start as Student's t, and are corrected by tallies of real reports.
_TALLIED_REPORTS = 120
_TALLIED_SIZES = (7, 13, 25, 13, 7, 50)  # Bytes after the index. The usual ones come twice.
_PRIOR_SYMBOLS = 200  # What the start counts for in each class.
_PRIOR_WIDTH = 6
_PRIOR_EXPONENT = 4.5
_CODED_DEVIATIONS = 8  # Magnitudes beyond so many deviations and a margin get no code.
_CODED_MARGIN = 3


class _BeamComponents(NamedTuple):
    """The mixture over the antennas.

    Attributes:
        values: (k, n_tx): each component's eigenvalues, largest first.
        vectors: (k, n_tx, n_tx): its eigenvectors, as columns.
        weights: (contexts, k): how often it follows each index.
        labels: (samples,): each stack's component.
    """

    values: Real
    vectors: Complex
    weights: Real
    labels: Integers


def _frequencies(weights: Real) -> Integers:
    """Return whole numbers in proportion that add up to the coder's total. Only 0 gives 0."""
    reserved = np.where(weights > 0, 1, 0)
    spare = TOTAL - reserved.sum(axis=-1, keepdims=True)
    frequencies = (weights / weights.sum(axis=-1, keepdims=True) * spare).astype(
        np.int64
    ) + reserved
    # What rounding down left over goes to the commonest symbol.
    is_commonest = frequencies.argmax(axis=-1)[..., None] == np.arange(frequencies.shape[-1])
    left_over = TOTAL - frequencies.sum(axis=-1, keepdims=True)
    return frequencies + np.where(is_commonest, left_over, 0)


def _integer_basis(vectors: Complex) -> Integers:
    """Round each column's real and imaginary parts to 8 bits, at its own scale."""
    values = parts(vectors)
    largest = np.abs(values).max(axis=(-3, -1), keepdims=True)
    return np.rint(np.iinfo(np.int8).max * values / largest).astype(np.int64)


def _size_classes(variances: Real) -> Integers:
    """Return the classes c whose deviations 2^(c / 4) are nearest, within the format's +-60."""
    return np.rint(2 * np.log2(np.clip(variances, 2.0**-30, 2.0**30))).astype(np.int64)


def _beam_components(stacks: Complex, indices: Integers, entries: int) -> _BeamComponents:
    """Cluster stacks by their covariance over the antennas, with hard-decision EM.

    The clusters start as the indices' own, and a stack pays for leaving those that are usual for
    its index. So the index says much of the component, which then costs few bits.
    """
    samples, _, layers, n_tx = stacks.shape
    affordable = _MOST_BASIS_BYTES // (2 * n_tx**2)
    count = max(min(_MOST_COMPONENTS, samples // _SAMPLES_PER_COMPONENT, affordable), 1)
    contexts = entries if entries * count <= _MOST_FREQUENCIES else 1
    context_of = indices % contexts

    # Each stack's mean x^H x over its rows: (samples, n_tx, n_tx).
    rows = stacks.reshape(samples, -1, n_tx)
    grams = parallel_map(lambda block: adjoint(rows[block]) @ rows[block], blocks(samples, _BLOCK))
    mean_grams = np.concatenate(grams) / rows.shape[1]

    # With more components than indices, an index's stacks are dealt out over several.
    labels = (indices + entries * np.arange(samples)) % count
    for _ in range(_ROUNDS):
        # Each component's covariance. One average stack in each keeps an empty one defined.
        membership = (labels == np.arange(count)[:, None]).astype(np.float32)
        sums = (membership @ flatten(mean_grams)).view(np.complex64).reshape(count, n_tx, n_tx)
        sizes = membership.sum(axis=1)
        covariances = (sums + sums.sum(axis=0) / samples) / (sizes + 1)[:, None, None]
        values, vectors = strongest_eigen(covariances, n_tx)
        values = np.maximum(values, _VARIANCE_FLOOR)

        # How often each component follows each index.
        weights = np.tile(_PRIOR_REPORTS * (sizes + 1) / (samples + count), (contexts, 1))
        np.add.at(weights, (context_of, labels), 1)

        scores = BeamScorer(values, vectors, layers)(mean_grams) + np.log(weights)[context_of]
        labels = scores.argmax(axis=1)
    return _BeamComponents(values, vectors, weights, labels)


def _band_component(stacks: Complex, deviations: Real) -> tuple[Complex, Real, Real]:
    """Learn the basis over the subbands, and each coefficient's mean and variance in it.

    Args:
        stacks: (samples, subbands, layers, n_tx), each in its own component's basis.
        deviations: (samples, 1, 1, n_tx, 1): those of that component's eigenvectors.

    Returns:
        The basis (subbands, subbands); and means and variances, (subbands, layers, n_tx, 2), of the
        coefficients over their `deviations`.
    """
    samples, subbands = stacks.shape[:2]
    by_subband = stacks.reshape(samples, subbands, -1)
    _, basis = strongest_eigen((by_subband @ adjoint(by_subband)).sum(axis=0), subbands)
    # With a real sum in each column, what the rotations made real stays so.
    basis = basis * np.exp(-1j * np.angle(basis.sum(axis=0))).astype(np.complex64)

    coefficients = parts(along_band(adjoint(basis), stacks)) / deviations
    # Keep a mean only where it stands out from its standard error.
    means = coefficients.mean(axis=0)
    threshold = (_SMALLEST_MEAN + _MEAN_STANDARD_ERRORS**2 / samples) * coefficients.var(axis=0)
    means = np.where(means**2 > threshold, means, 0)
    variances = ((coefficients - means) ** 2).mean(axis=0) + _VARIANCE_FLOOR
    return basis, means, variances


def _code_tables(counts: Real) -> tuple[Integers, Integers]:
    """Return a refinement's `frequencies` and `class_bits`, from tallies (classes, magnitudes)."""
    deviation = np.exp2((np.arange(CLASSES) - UNIT_CLASS) / 4)[:, None]
    magnitude = np.arange(MAGNITUDES)
    signs = np.where(magnitude > 0, 2, 1)
    prior = (1 + (magnitude / deviation) ** 2 / _PRIOR_WIDTH) ** -_PRIOR_EXPONENT * signs
    weights = counts + _PRIOR_SYMBOLS * prior / prior.sum(axis=1, keepdims=True)
    has_code = magnitude < _CODED_MARGIN + _CODED_DEVIATIONS * deviation
    frequencies = _frequencies(np.where(has_code, weights, 0))

    # A class's expected cost is its entropy, with the sign's bit.
    shares = frequencies / TOTAL
    bits = np.log2(signs) - np.log2(np.maximum(shares, 1e-9))
    return frequencies, np.rint(COST_UNITS_PER_BIT * (shares * bits).sum(axis=1)).astype(np.int64)


def _with_tallied_code(draft: Refinement, stacks: Complex, indices: Integers) -> Refinement:
    """Encode some stacks under `draft`, and fit its code to the levels that come out."""
    search = Search(draft)
    counts = np.zeros((CLASSES, MAGNITUDES))
    for sample, index in enumerate(indices[:_TALLIED_REPORTS].tolist()):
        size = _TALLIED_SIZES[sample % len(_TALLIED_SIZES)]
        _, plan, levels = draft.read(index, search.encode(stacks[sample], index, size))
        np.add.at(counts, (plan.classes, np.abs(levels)), 1)
    frequencies, class_bits = _code_tables(counts)
    return replace(draft, frequencies=frequencies, class_bits=class_bits)


def learn_refinement(stacks: Complex, indices: Integers, entries: int, use: Use) -> Refinement:
    """Learn a refinement.

    Args:
        stacks: (samples, subbands, layers, n_tx), in random order.
        indices: (samples,): the index that each stack would be sent with.
        entries: how many indices there are.
        use: how the stacks' layers were weighted.
    """
    components = _beam_components(stacks, indices, entries)
    beam_bases = _integer_basis(components.vectors)
    beam_classes = _size_classes(components.values)

    # The band's tables are learned on stacks as an encoder has them, in the rounded bases.
    beams = unit_columns(beam_bases)
    labels = components.labels[:_BAND_SAMPLES]

    def in_component_basis(block: slice) -> Complex:
        return triangular(smoothed(stacks[block]) @ beams[labels[block], None])

    in_bases = np.concatenate(parallel_map(in_component_basis, blocks(len(labels), _BLOCK)))
    deviations = np.exp2(beam_classes[labels, None, None, :, None] / 4, dtype=np.float32)
    band_basis, means, variances = _band_component(in_bases, deviations)
    band_classes = _size_classes(variances)
    sixteenths = np.rint(16 * means / np.exp2(band_classes / 4))
    largest = np.iinfo(np.int16).max

    frequencies, class_bits = _code_tables(np.zeros((CLASSES, MAGNITUDES)))
    draft = Refinement(
        use=use,
        beam_bases=beam_bases,
        beam_classes=beam_classes,
        beam_frequencies=_frequencies(components.weights),
        band_basis=_integer_basis(band_basis),
        band_classes=band_classes,
        band_means=sixteenths.clip(-largest, largest).astype(np.int64),
        frequencies=frequencies,
        class_bits=class_bits,
    )
    return _with_tallied_code(draft, stacks, indices)
