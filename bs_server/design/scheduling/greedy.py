"""Add (terminal, layer) pairs while the weighted sum of expected rates rises.

Regularised inversion sends stream j along column j of `U^H A`, with the streams' unit directions as
the rows of U and `A = (U U^H + diag(alpha))^-1`. Stream i hears it as `(I - diag(alpha) A)_ij`, and
the column's squared norm is `A_jj - sum_i alpha_i |A_ij|^2`. So A alone gives every rate, and a
further stream changes A by rank one. A step costs the same for every candidate, however many.
"""

import numpy as np

from common.lanes import kernel
from common.types import Complex, Integers, Real


@kernel
def _extend(inverse: Complex, cross: Complex, loading: float, count: int, out: Complex) -> None:
    """A with one more stream, whose inner products with the `count` others are `cross`."""
    schur = 1 + loading
    for i in range(count):
        total = 0j
        for j in range(count):
            total += inverse[i, j] * cross[j]
        out[i, count] = total
        schur -= (np.conj(cross[i]) * total).real
    share = 1 / max(schur, 1e-12)
    for i in range(count):
        scaled = out[i, count] * share
        for j in range(count):
            out[i, j] = inverse[i, j] + scaled * np.conj(out[j, count])
    for i in range(count):
        out[i, count] *= -share
        out[count, i] = np.conj(out[i, count])
    out[count, count] = share


@kernel
def _add_rates(
    inverse: Complex,
    streams: Integers,
    owners: Integers,
    gains: Real,
    loadings: Real,
    leaks: Real,
    powers: Real,
    rates: Real,
) -> None:
    """Add each stream's expected rate in one subband, in nats, with equal power for all."""
    count = len(streams)
    for j in range(count):
        norm = inverse[j, j].real
        for i in range(count):
            norm -= loadings[streams[i]] * (inverse[i, j].real ** 2 + inverse[i, j].imag ** 2)
        powers[j] = 1 / (count * max(norm, 1e-30))
    for i, own in enumerate(streams):
        heard, others = 0.0, 0
        for j in range(count):
            if owners[streams[j]] != owners[own]:
                heard += powers[j] * (inverse[i, j].real ** 2 + inverse[i, j].imag ** 2)
                others += 1
        wanted = gains[own] * powers[i] * (1 - loadings[own] * inverse[i, i].real) ** 2
        rates[i] += np.log1p(
            wanted / (1 + gains[own] * loadings[own] ** 2 * heard + leaks[own] * others / count)
        )


@kernel
def choose_streams(
    directions: Complex, gains: Real, loadings: Real, leaks: Real, owners: Integers, weights: Real
) -> tuple[Integers, Real]:
    """The chosen candidates, and their expected rates in bit/s/Hz.

    Args:
        directions: (subbands, candidates, n_tx), of norm 1.
        gains, loadings: (subbands, candidates): the known energy over the noise, and alpha.
        leaks: (candidates,): the interference over the noise that all power sent to others causes.
        owners, weights: (candidates,): the terminal, and what its rate counts.
    """
    subbands, candidates, most = directions.shape
    inverses, trial = (
        np.zeros((subbands, most, most), np.complex128),
        np.zeros((most, most), np.complex128),
    )
    cross, powers = np.zeros((subbands, candidates, most), np.complex128), np.zeros(most)
    streams, is_free = np.zeros(most, np.int64), np.ones(candidates, np.bool_)
    best, best_rates = 0.0, np.zeros(0)
    for count in range(min(most, candidates)):
        pick, before = -1, best
        for one in range(candidates):
            if not is_free[one]:
                continue
            streams[count], rates = one, np.zeros(count + 1)
            for s in range(subbands):
                _extend(inverses[s], cross[s, one], loadings[s, one], count, trial)
                _add_rates(
                    trial, streams[: count + 1], owners, gains[s], loadings[s], leaks, powers, rates
                )
            merit = (rates * weights[streams[: count + 1]]).sum()
            is_free[one] = merit > before  # One that does harm now would do more in a larger group.
            if merit > best:
                best, best_rates, pick = merit, rates, one
        if pick < 0:
            break
        streams[count], is_free[pick] = pick, False
        for s in range(subbands):
            _extend(inverses[s], cross[s, pick], loadings[s, pick], count, trial)
            inverses[s] = trial
            for one in range(candidates):
                for n in range(most):
                    cross[s, one, count] += directions[s, pick, n] * np.conj(directions[s, one, n])
    return streams[: len(best_rates)], best_rates / (subbands * np.log(2))
