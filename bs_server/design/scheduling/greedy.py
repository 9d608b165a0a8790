"""Add (terminal, layer) pairs while the weighted sum of expected rates rises.

Regularised inversion sends stream j along column j of `U^H A`, with the streams' unit directions as
the rows of U and `A = (U U^H + diag(alpha))^-1`. Stream i hears it as `(I - diag(alpha) A)_ij`, and
the column's squared norm is `A_jj - sum_i alpha_i |A_ij|^2`. So A alone gives every rate, and a
further stream changes A by rank one. A step costs the same for every candidate, however many.
"""

import numpy as np

from common.lanes import inlined, kernel
from common.types import Complex, Integers, Real


@inlined
def _extend(inverse: Complex, cross: Complex, loading: float, count: int, out: Complex) -> None:
    """Write to `out` what A becomes with one more stream, by the inverse of a block matrix.

    Args:
        inverse: A for the `count` streams so far, in its top left corner.
        cross: the new stream's inner products with those.
        loading: its alpha.
        count: the number of streams so far.
        out: gets the new A, in its top left corner.
    """
    # The last column holds A c for now, and the Schur complement is 1 + alpha - c^H A c.
    schur = 1 + loading
    for i in range(count):
        total = 0j
        for j in range(count):
            total += inverse[i, j] * cross[j]
        out[i, count] = total
        schur -= (np.conj(cross[i]) * total).real
    corner = 1 / max(schur, 1e-12)

    # The old block changes by rank one.
    for i in range(count):
        scaled = out[i, count] * corner
        for j in range(count):
            out[i, j] = inverse[i, j] + scaled * np.conj(out[j, count])
    # The new column and row.
    for i in range(count):
        out[i, count] *= -corner
        out[count, i] = np.conj(out[i, count])
    out[count, count] = corner


@inlined
def _add_rates(
    inverse: Complex,
    streams: Integers,
    owners: Integers,
    gains: Real,
    loadings: Real,
    leaks: Real,
    scales: Real,
    most: float,
    powers: Real,
    rates: Real,
) -> None:
    """Add to `rates` each stream's expected rate in one subband, in nats, at equal power for all.

    `inverse` is A for the candidates in `streams`, and `powers` is working space. The other arrays
    are those of `choose_streams`, in this subband.
    """
    count = len(streams)
    # The factor that gives each stream's column its share of the power.
    for j in range(count):
        squared_norm = inverse[j, j].real
        for i in range(count):
            squared_norm -= loadings[streams[i]] * (
                inverse[i, j].real ** 2 + inverse[i, j].imag ** 2
            )
        powers[j] = 1 / (count * max(squared_norm, 1e-30))

    for i, stream in enumerate(streams):
        # A terminal's receiver separates its own streams, so only others' interfere.
        overheard = 0.0
        other_streams = 0
        for j in range(count):
            if owners[streams[j]] != owners[stream]:
                overheard += powers[j] * (inverse[i, j].real ** 2 + inverse[i, j].imag ** 2)
                other_streams += 1
        signal = gains[stream] * powers[i] * (1 - loadings[stream] * inverse[i, i].real) ** 2
        through_known_part = gains[stream] * loadings[stream] ** 2 * overheard
        through_unknown_part = leaks[stream] * other_streams / count
        sinr = signal / (1 + through_known_part + through_unknown_part)
        rates[i] += np.log1p(min(scales[stream] * sinr, most))


@kernel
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
        directions: (subbands, candidates, n_tx), of norm 1.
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
    # There are at most n_tx streams. For those chosen so far: each subband's A, and every
    # candidate's inner products with them.
    streams = np.zeros(n_tx, np.int64)
    inverses = np.zeros((subbands, n_tx, n_tx), np.complex128)
    cross = np.zeros((subbands, candidates, n_tx), np.complex128)
    trial = np.zeros((n_tx, n_tx), np.complex128)
    powers = np.zeros(n_tx)
    is_open = np.ones(candidates, np.bool_)
    best_merit = 0.0
    best_rates = np.zeros(0)

    for count in range(min(n_tx, candidates)):
        # Try each open candidate as the next stream.
        merit_before = best_merit
        pick = -1
        for candidate in range(candidates):
            if not is_open[candidate]:
                continue
            streams[count] = candidate
            group = streams[: count + 1]
            rates = np.zeros(count + 1)
            for subband in range(subbands):
                _extend(
                    inverses[subband],
                    cross[subband, candidate],
                    loadings[subband, candidate],
                    count,
                    trial,
                )
                _add_rates(
                    trial,
                    group,
                    owners,
                    gains[subband],
                    loadings[subband],
                    leaks,
                    scales,
                    most,
                    powers,
                    rates,
                )
            rates[rates < least * subbands] = 0
            merit = (rates * weights[group]).sum()
            # One that does harm now would do more in a larger group, so it is not tried again.
            is_open[candidate] = merit > merit_before
            if merit > best_merit:
                best_merit = merit
                best_rates = rates
                pick = candidate
        if pick < 0:
            break

        # Add the best one for good.
        streams[count] = pick
        is_open[pick] = False
        for subband in range(subbands):
            _extend(inverses[subband], cross[subband, pick], loadings[subband, pick], count, trial)
            for i in range(count + 1):
                for j in range(count + 1):
                    inverses[subband, i, j] = trial[i, j]
            picked = directions[subband, pick]
            for candidate in range(candidates):
                for port in range(n_tx):
                    cross[subband, candidate, count] += picked[port] * np.conj(
                        directions[subband, candidate, port]
                    )
    return streams[: len(best_rates)], best_rates / (subbands * np.log(2))
