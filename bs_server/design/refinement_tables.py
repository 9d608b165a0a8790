"""Learn a refinement's tables from stacks: the beams' components, the band's, then the code.

`docs/reports.md` says how the constants were chosen.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from common.channels.grids import stacked
from common.link.names import Link, Use
from common.mimo.hermitian import adjoint, flatten, strongest_eigen
from common.parallel import blocks, parallel_map
from common.refine.constants import CLASSES, COST_UNITS_PER_BIT, MAGNITUDES, TOTAL, UNIT_CLASS
from common.refine.refinement import Refinement, along_band, parts, phasors, unit_columns
from common.refine.rotations import smoothed, triangular
from common.refine.search import BeamScorer, Search, strongest_direction
from common.refine.stacks import as_stacks
from common.types import Complex, Integers, Real

_BLOCK = 128
_VARIANCE_FLOOR = 1e-4  # Where a stack has mean |x|^2 = 1.

# The components over the antennas.
_MOST_COMPONENTS = 64
_MOST_BASIS_BYTES = 192 * 1024  # Their bases are most of the download.
# Steering leaves only shapes, of which there are fewer.
_MOST_STEERED_COMPONENTS = 14
_MOST_STEERED_BASIS_BYTES = 320 * 1024
# For up to two layers at 128 ports, one component does about as well as ten. For four it loses 1%.
_FEW_LAYERS = 2
_MOST_FEW_LAYER_BASIS_BYTES = 32 * 1024
_COMPONENT_RANK = 3  # If reports choose their rank, the components are learned on this one.
_SAMPLES_PER_COMPONENT = 30
_ROUNDS = 10
# Beyond so many frequencies, one row of them serves all indices.
_MOST_COMPONENT_FREQUENCIES = 2**14
_MOST_DIRECTION_FREQUENCIES = 2**16
_MOST_DIRECTIONS_BY_INDEX = 512  # With more, a row for each index gained nothing.
_NEIGHBOUR_EXPONENT = 16  # A direction also counts for another, by this power of their overlap.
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


class Lesson(NamedTuple):
    """What a refinement is learned from.

    Attributes:
        bands: (samples, subbands, n_rx, n_tx), in random order.
        noise_variances: (samples,): that of the SNR at which each band is reported.
        rows: (samples, subbands, layers, n_tx): each band's weighted layers.
        indices: (samples,): the index that each band is sent with.
    """

    bands: Complex
    noise_variances: Real
    rows: Complex
    indices: Integers

    def part(self, samples: slice) -> "Lesson":
        """Return some of the samples."""
        return Lesson(*(values[samples] for values in self))


class Outline(NamedTuple):
    """What is settled before a refinement is learned.

    Attributes:
        use: how a stack's layers are weighted.
        link: what the precoders are for.
        ranks: those that a report may have.
        entries: how many indices there are.
        steering_phases: (directions, n_tx), as in a `Refinement`.
    """

    use: Use
    link: Link
    ranks: Sequence[int]
    entries: int
    steering_phases: Integers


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


def _weights_by_index(
    symbols: Integers, count: int, indices: Integers, entries: int, most: int
) -> Real:
    """Return how often each of `count` symbols follows each index, as (contexts, count)."""
    contexts = entries if entries * count <= most else 1
    overall = (np.bincount(symbols, minlength=count) + 1) / (len(symbols) + count)
    weights = np.tile(_PRIOR_REPORTS * overall, (contexts, 1))
    np.add.at(weights, (indices % contexts, symbols), 1)
    return weights


def _direction_weights(
    directions: Integers, steering: Complex, indices: Integers, entries: int
) -> Real:
    """Do the same for directions. They are many, so each shares its tally with its neighbours."""
    most = _MOST_DIRECTION_FREQUENCIES if len(steering) <= _MOST_DIRECTIONS_BY_INDEX else 0
    weights = _weights_by_index(directions, len(steering), indices, entries, most)
    overlaps = (np.abs(steering @ adjoint(steering)) / steering.shape[1]) ** _NEIGHBOUR_EXPONENT
    return weights @ (overlaps / overlaps.sum(axis=1, keepdims=True))


def _most_components(outline: Outline, layers: int, n_tx: int) -> int:
    """Return how many components over the antennas the download has room for."""
    basis_bytes = 2 * n_tx**2
    if len(outline.steering_phases) == 1:
        return min(_MOST_COMPONENTS, _MOST_BASIS_BYTES // basis_bytes)
    most_bytes = _MOST_FEW_LAYER_BASIS_BYTES if layers <= _FEW_LAYERS else _MOST_STEERED_BASIS_BYTES
    return min(_MOST_STEERED_COMPONENTS, most_bytes // basis_bytes)


def _beam_components(stacks: Complex, indices: Integers, outline: Outline) -> _BeamComponents:
    """Cluster stacks by their covariance over the antennas, with hard-decision EM.

    The clusters start as the indices' own, and a stack pays for leaving those that are usual for
    its index. So the index says much of the component, which then costs few bits.
    """
    samples, _, layers, n_tx = stacks.shape
    entries = outline.entries
    most = _most_components(outline, layers, n_tx)
    count = max(min(most, samples // _SAMPLES_PER_COMPONENT), 1)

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

        weights = _weights_by_index(labels, count, indices, entries, _MOST_COMPONENT_FREQUENCIES)
        log_priors = np.log(weights)[indices % len(weights)]
        scores = BeamScorer(values, vectors, layers)(mean_grams) + log_priors
        labels = scores.argmax(axis=1)
    return _BeamComponents(values, vectors, weights, labels)


def _band_basis(stacks: Complex) -> Complex:
    """Return the eigenvectors over the subbands of stacks (samples, subbands, layers, n_tx)."""
    samples, subbands = stacks.shape[:2]
    by_subband = stacks.reshape(samples, subbands, -1)
    _, basis = strongest_eigen((by_subband @ adjoint(by_subband)).sum(axis=0), subbands)
    # With a real sum in each column, what the rotations made real stays so.
    return basis * np.exp(-1j * np.angle(basis.sum(axis=0))).astype(np.complex64)


def _band_tables(stacks: Complex, basis: Complex, deviations: Real) -> tuple[Integers, Integers]:
    """Learn one rank's part of a refinement's `band_classes` and `band_means`.

    Args:
        stacks: (samples, subbands, rank, n_tx), each in its own component's basis.
        basis: (subbands, subbands): that over the band.
        deviations: (samples, 1, 1, n_tx, 1): those of the component's eigenvectors.
    """
    coefficients = parts(along_band(adjoint(basis), stacks)) / deviations
    # Keep a mean only where it stands out from its standard error.
    means = coefficients.mean(axis=0)
    threshold = (_SMALLEST_MEAN + _MEAN_STANDARD_ERRORS**2 / len(stacks)) * coefficients.var(axis=0)
    means = np.where(means**2 > threshold, means, 0)

    classes = _size_classes(((coefficients - means) ** 2).mean(axis=0) + _VARIANCE_FLOOR)
    sixteenths = np.rint(16 * means / np.exp2(classes / 4))
    largest = np.iinfo(np.int16).max
    return classes, sixteenths.clip(-largest, largest).astype(np.int64)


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


def _with_tallied_code(draft: Refinement, lesson: Lesson) -> Refinement:
    """Encode some bands under `draft`, and fit its code to the ranks and levels that come out."""
    search = Search(draft)
    counts = np.zeros((CLASSES, MAGNITUDES))
    rank_counts = np.full(len(draft.ranks), _PRIOR_REPORTS)
    for sample, index in enumerate(lesson.indices[:_TALLIED_REPORTS].tolist()):
        size = _TALLIED_SIZES[sample % len(_TALLIED_SIZES)]
        further = search.encode_band(
            lesson.bands[sample], lesson.noise_variances[sample], index, size
        )
        header, plan, levels = draft.symbols(index, further)
        np.add.at(counts, (plan.classes, np.abs(levels)), 1)
        rank_counts[draft.ranks.index(header.rank)] += 1
    frequencies, class_bits = _code_tables(counts)
    return replace(
        draft,
        frequencies=frequencies,
        class_bits=class_bits,
        rank_frequencies=_frequencies(rank_counts),
    )


def learn_refinement(lesson: Lesson, outline: Outline) -> Refinement:
    """Learn a refinement's tables."""
    # Steer every band as an encoder would. All ranks share the components of one of them.
    shared_rank = max(min(_COMPONENT_RANK, outline.ranks[-1]), outline.ranks[0])
    steering = phasors(outline.steering_phases)
    stacks = as_stacks(lesson.rows, shared_rank)
    directions = np.concatenate(
        [
            strongest_direction(stacked(stacks[block]), steering)
            for block in blocks(len(stacks), _BLOCK)
        ]
    )
    back_to_boresight = steering[directions, None, None].conj()
    components = _beam_components(stacks * back_to_boresight, lesson.indices, outline)
    beam_bases = _integer_basis(components.vectors)
    beam_classes = _size_classes(components.values)

    # The band's tables are learned on stacks as an encoder has them, in the rounded bases.
    beams = unit_columns(beam_bases)
    labels = components.labels[:_BAND_SAMPLES]

    def in_component_basis(rank: int, block: slice) -> Complex:
        steered = as_stacks(lesson.rows[block], rank) * back_to_boresight[block]
        return triangular(smoothed(steered) @ beams[labels[block], None])

    by_rank = {
        rank: np.concatenate(
            parallel_map(partial(in_component_basis, rank), blocks(len(labels), _BLOCK))
        )
        for rank in outline.ranks
    }
    band_basis = _band_basis(by_rank[shared_rank])
    deviations = np.exp2(beam_classes[labels, None, None, :, None] / 4, dtype=np.float32)
    band_classes, band_means = zip(
        *(_band_tables(in_bases, band_basis, deviations) for in_bases in by_rank.values()),
        strict=True,
    )

    frequencies, class_bits = _code_tables(np.zeros((CLASSES, MAGNITUDES)))
    direction_weights = _direction_weights(directions, steering, lesson.indices, outline.entries)
    draft = Refinement(
        use=outline.use,
        beam_bases=beam_bases,
        beam_classes=beam_classes,
        beam_frequencies=_frequencies(components.weights),
        band_basis=_integer_basis(band_basis),
        band_classes=np.concatenate(band_classes, axis=1),
        band_means=np.concatenate(band_means, axis=1),
        frequencies=frequencies,
        class_bits=class_bits,
        link=outline.link,
        rank_frequencies=_frequencies(np.ones(len(outline.ranks))),
        steering_phases=outline.steering_phases,
        steering_frequencies=_frequencies(direction_weights),
    )
    return _with_tallied_code(draft, lesson)
