"""Add (terminal, layer) pairs while the weighted sum of expected rates rises.

Regularised inversion sends stream j along column j of `U^H A`, with the streams' unit directions as
the rows of U and `A = (U U^H + diag(alpha))^-1`. Stream i hears it as `(I - diag(alpha) A)_ij`, and
the column's squared norm is `A_jj - sum_i alpha_i |A_ij|^2`. So A alone gives every rate, and a
further stream changes A by rank one. A step costs the same for every candidate, however many.

The kernels work on all subbands at once, one in each lane. A complex matrix is a real array (rows,
columns, 2, LANES), and a real vector one of (elements, LANES).
"""

import math

import numpy as np

from common.lanes import LANES, constant, kernel, load, maximum, store
from common.mimo.hermitian import adjoint
from common.types import Complex, Integers, Real

_PAIR = 2 * LANES  # One complex element: the real parts, then the imaginary.


@kernel
def _extend(inverse: Real, cross: Real, loadings: Real, streams: Integers, out: Real) -> None:
    """Write to `out` what A becomes with one more stream, by the inverse of a block matrix.

    Args:
        inverse: A for the streams so far, in its top left corner.
        cross: the inner products of all candidates.
        loadings: each candidate's alpha.
        streams: those so far, and then the new one.
        out: gets the new A, in its top left corner.
    """
    count = len(streams) - 1
    new = streams[count]
    size = len(out)
    zero = constant(out, 0)
    one = constant(out, 1)

    # The last column holds A c for now, and the Schur complement is 1 + alpha - c^H A c.
    schur = one + load(loadings, new * LANES)
    for i in range(count):
        real = imag = zero
        for j in range(count):
            a = (i * size + j) * _PAIR
            c = (streams[j] * len(cross) + new) * _PAIR
            real += load(inverse, a) * load(cross, c)
            real -= load(inverse, a + LANES) * load(cross, c + LANES)
            imag += load(inverse, a) * load(cross, c + LANES)
            imag += load(inverse, a + LANES) * load(cross, c)
        store(out, (i * size + count) * _PAIR, real)
        store(out, (i * size + count) * _PAIR + LANES, imag)
        c = (streams[i] * len(cross) + new) * _PAIR
        schur -= load(cross, c) * real + load(cross, c + LANES) * imag
    corner = one / maximum(schur, constant(out, 1e-12))

    # The old block changes by rank one, and the new row is the scaled column's conjugate.
    for i in range(count):
        real = load(out, (i * size + count) * _PAIR) * corner
        imag = load(out, (i * size + count) * _PAIR + LANES) * corner
        for j in range(count):
            a = (i * size + j) * _PAIR
            other_real = load(out, (j * size + count) * _PAIR)
            other_imag = load(out, (j * size + count) * _PAIR + LANES)
            store(out, a, load(inverse, a) + real * other_real + imag * other_imag)
            store(out, a + LANES, load(inverse, a + LANES) + imag * other_real - real * other_imag)
        store(out, (count * size + i) * _PAIR, zero - real)
        store(out, (count * size + i) * _PAIR + LANES, imag)
    for i in range(count):
        mirrored = (count * size + i) * _PAIR
        store(out, (i * size + count) * _PAIR, load(out, mirrored))
        store(out, (i * size + count) * _PAIR + LANES, zero - load(out, mirrored + LANES))
    store(out, (count * size + count) * _PAIR, corner)
    store(out, (count * size + count) * _PAIR + LANES, zero)


@kernel
def _expected_sinrs(
    inverse: Real,
    streams: Integers,
    owners: Integers,
    gains: Real,
    loadings: Real,
    leaks: Real,
    powers: Real,
    sinrs: Real,
) -> None:
    """Write each stream's SINRs, at equal power for all. `powers` is working space."""
    count = len(streams)
    size = len(inverse)
    one = constant(inverse, 1)
    # The factor that gives each stream's column its share of the power.
    for j in range(count):
        squared_norm = load(inverse, (j * size + j) * _PAIR)
        for i in range(count):
            real = load(inverse, (j * size + i) * _PAIR)
            imag = load(inverse, (j * size + i) * _PAIR + LANES)
            squared_norm -= load(loadings, streams[i] * LANES) * (real * real + imag * imag)
        share = constant(inverse, 1 / count)
        store(powers, j * LANES, share / maximum(squared_norm, constant(inverse, 1e-30)))

    for i in range(count):
        # A terminal's receiver separates its own streams, so only others' interfere.
        overheard = constant(inverse, 0)
        other_streams = 0
        for j in range(count):
            if owners[streams[j]] != owners[streams[i]]:
                real = load(inverse, (i * size + j) * _PAIR)
                imag = load(inverse, (i * size + j) * _PAIR + LANES)
                overheard += load(powers, j * LANES) * (real * real + imag * imag)
                other_streams += 1
        gain = load(gains, streams[i] * LANES)
        loading = load(loadings, streams[i] * LANES)
        amplitude = one - loading * load(inverse, (i * size + i) * _PAIR)
        signal = gain * load(powers, i * LANES) * amplitude * amplitude
        through_known_part = gain * loading * loading * overheard
        through_unknown_part = constant(inverse, leaks[streams[i]] * other_streams / count)
        store(sinrs, i * LANES, signal / (one + through_known_part + through_unknown_part))


@kernel
def _search(
    cross: Real,
    gains: Real,
    loadings: Real,
    leaks: Real,
    owners: Integers,
    weights: Real,
    scales: Real,
    limits: tuple[int, float, float],
    streams: Integers,
    rates: Real,
    inverses: Real,
    work: Real,
) -> int:
    """Write the best `streams` and their `rates` in nats, and return their count.

    `limits` has the subbands, `most` and `least`. `inverses` and `work` are working space.
    """
    subbands, most, least = limits
    is_closed = np.zeros(len(owners), np.int64)
    best_merit = 0.0
    for count in range(len(streams)):
        inverse = inverses[count % 2]
        trial = inverses[1 - count % 2]
        group = streams[: count + 1]

        # Try each open candidate as the next stream.
        merit_before = best_merit
        pick = -1
        for candidate in range(len(owners)):
            if is_closed[candidate]:
                continue
            group[count] = candidate
            _extend(inverse, cross, loadings, group, trial)
            _expected_sinrs(trial, group, owners, gains, loadings, leaks, work[0], work[1])
            merit = 0.0
            for i in range(count + 1):
                product = 1.0  # Logarithms are slow, and so few factors cannot overflow.
                for subband in range(subbands):
                    product *= 1 + min(scales[group[i]] * work[1, i, subband], most)
                rate = math.log(product) / subbands
                work[2, i, 0] = 0 if rate < least else rate
                merit += work[2, i, 0] * weights[group[i]]
            # One that does harm now would do more in a larger group, so it is not tried again.
            is_closed[candidate] = not merit > merit_before
            if merit > best_merit:
                best_merit = merit
                pick = candidate
                for i in range(count + 1):
                    rates[i] = work[2, i, 0]
        if pick < 0:
            return count

        # Add the best one for good.
        group[count] = pick
        is_closed[pick] = True
        _extend(inverse, cross, loadings, group, trial)
    return len(streams)


def _in_lanes(values: Real) -> Real:
    """Move the first axis, the subbands, to the last, and fill the spare lanes with copies."""
    lanes = np.minimum(np.arange(LANES), len(values) - 1)
    return np.ascontiguousarray(np.moveaxis(values[lanes], 0, -1), float)


def choose_streams(
    directions: Complex,
    gains: Real,
    loadings: Real,
    leaks: Real,
    owners: Integers,
    weights: Real,
    scales: Real,
    most: float,
    least: float,
) -> tuple[Integers, Real]:
    """Choose the streams of a slot from candidates, each a layer of a terminal.

    Args:
        directions: (subbands, candidates, n_tx), of norm 1. There are at most `LANES` subbands.
        gains: (subbands, candidates): the known part's energy over the noise.
        loadings: (subbands, candidates): the regularisation alpha.
        leaks: (candidates,): the interference over the noise if all power went to others.
        owners: (candidates,): each one's terminal.
        weights: (candidates,): what each one's rate counts.
        scales: (candidates,): a factor on each one's SINR, for the link's gap and the outer loop.
        most: the highest scaled SINR that the link can use.
        least: the lowest rate that the link can carry, in nats. Less counts as nothing.

    Returns:
        The chosen candidates, and their expected rates in bit/s/Hz.
    """
    subbands, candidates, n_tx = directions.shape
    size = min(candidates, n_tx)
    cross = (directions @ adjoint(directions)).astype(complex, copy=False)[..., None].view(float)
    streams = np.zeros(size, np.int64)
    rates = np.zeros(size)
    cross, gains, loadings = map(_in_lanes, (cross, gains, loadings))
    limits = subbands, float(most), float(least)
    inverses = np.empty((2, size, size, 2, LANES))
    work = np.empty((3, size, LANES))
    count = _search(
        cross,
        gains,
        loadings,
        leaks,
        owners,
        weights,
        scales,
        limits,
        streams,
        rates,
        inverses,
        work,
    )
    return streams[:count], rates[:count] / np.log(2)
