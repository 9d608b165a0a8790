"""Choose which coefficients of a Type II report are sent, and round them to NR's levels."""

import math

import numpy as np

from common.lanes import kernel
from common.nr.coefficients import AMPLITUDES, PHASES, REFERENCES, Levels, power
from common.types import Complex, Integers, Real

_TOP_REFERENCE = len(REFERENCES) - 1
_AMPLITUDE_BORDERS = (AMPLITUDES[1:] + AMPLITUDES[:-1]) / 2


def _keep_largest(shares: Real, count: int) -> None:
    """Set all but the `count` largest along the last axis to -1. Of equal ones, the first stay."""
    places = np.argsort(-shares, kind="stable")[:, count:]
    shares[np.arange(len(shares))[:, None], places] = -1


@kernel
def _round(
    tables: Complex,
    shares: Real,
    strongest: Integers,
    least: float,
    references: Integers,
    indices: Integers,
    rows: int,
) -> None:
    """Round tables (layers, places) in place, where their `shares` are not negative.

    Args:
        tables: with `rows` places in each column.
        shares: the same shape.
        strongest: (layers,): the place that becomes 1.
        least: a coefficient that is no larger than this, beside its reference, is not sent.
        references: (layers, 2): gets each polarisation's index.
        indices: (3, layers, places), as zeros: gets the bitmap, the amplitudes and the phases.
        rows: 2L.
    """
    layers, places = tables.shape
    for layer in range(layers):
        peak = tables[layer, strongest[layer]]
        inverse = peak.conjugate() * (1 / (peak.real**2 + peak.imag**2 + 1e-300))

        # A polarisation's reference is the level nearest to its largest coefficient.
        first = second = 1e-24
        for place in range(places):
            value = 1 + 0j if place == strongest[layer] else tables[layer, place] * inverse
            tables[layer, place] = value
            square = value.real**2 + value.imag**2 if shares[layer, place] >= 0 else 0.0
            if 2 * (place % rows) < rows:
                first = max(first, square)
            else:
                second = max(second, square)
        for side, square in enumerate((first, second)):
            nearest = math.floor(_TOP_REFERENCE + 2 * math.log2(square) + 0.5)
            references[layer, side] = min(max(nearest, 1), _TOP_REFERENCE)

        for place in range(places):
            value = tables[layer, place]
            tables[layer, place] = 0
            if shares[layer, place] < 0:
                continue
            reference = REFERENCES[references[layer, 2 * (place % rows) // rows]]
            relative = math.sqrt(value.real**2 + value.imag**2) / reference
            if relative > least:
                amplitude = 0
                for border in _AMPLITUDE_BORDERS:
                    amplitude += relative > border
                turns = math.atan2(value.imag, value.real) / (2 * math.pi)
                phase = math.floor(turns * len(PHASES) + 0.5) % len(PHASES)
                indices[0, layer, place] = 1
                indices[1, layer, place] = amplitude
                indices[2, layer, place] = phase
                tables[layer, place] = reference * AMPLITUDES[amplitude] * PHASES[phase]


def quantise(
    tables: Complex, strongest: Integers, most: int, drop_weak: bool = True
) -> tuple[Levels, Complex]:
    """Choose the coefficients to send, and round them.

    Args:
        tables: (terminals, rank, columns, 2L).
        strongest: (terminals, rank): the place of each layer's largest, which becomes 1.
        most: the standard's K0, for each layer. All layers have twice that between them.
        drop_weak: leave out those that are nearer to zero than to the lowest amplitude.

    Returns:
        The levels, and the tables that they stand for.
    """
    terminals, rank, _, rows = tables.shape
    values = np.array(tables, np.complex64, order="C").reshape(terminals * rank, -1)
    strongest = strongest.flatten()

    # Layers are sent with equal power, so compare coefficients by their share of their layer.
    shares = power(values)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-30)
    shares[np.arange(len(shares)), strongest] = np.inf
    _keep_largest(shares, most)
    if rank > 2:
        _keep_largest(shares.reshape(terminals, -1), 2 * most)

    references = np.zeros((len(values), 2), np.int64)
    indices = np.zeros((3, *values.shape), np.int64)
    least = AMPLITUDES[0] / 2 if drop_weak else -1.0
    _round(values, shares, strongest, least, references, indices, rows)
    levels = Levels(references.reshape(terminals, rank, 2), *indices.reshape(3, *tables.shape))
    return levels, values.reshape(tables.shape)
