"""The terminal's side of a chain: send what has changed, or a fresh report if that is better."""

import numpy as np

from common.mimo.hermitian import adjoint
from common.protocol.chain import FRESH, Chain
from common.refine.differential import (
    GAP_TABLE,
    PACE_TABLE,
    PACES,
    State,
    decode_chain,
    expected_energies,
    forecast,
    in_component_basis,
)
from common.refine.quantiser import fill_greedily
from common.refine.refinement import along_band, parts
from common.refine.rotations import rotated
from common.refine.search import Found, Search, Target, begin, likeness_of
from common.refine.stacks import as_stacks
from common.types import Complex, Real

# A fresh report forgets what the chain has learned, so a difference wins a tie.
_LEAST_SHARE = 0.9999
# A fresh report seldom wins over a slow difference that describes as much as its chain did. So only
# one of so many such reports tries it, which lets the rank and the component change.
_FRESH_TRIAL_PERIOD = 4
_COMBINING_ROUNDS = 2


def _difference(search: Search, target: Target, state: State, gap: int) -> tuple[Found, int]:
    """Find the best report that builds on `state`. Also return its pace."""
    refinement = search.refinement
    header = state.header
    energies = expected_energies(refinement, state)
    forecasts = [
        forecast(refinement, state, energies, pace, target.size) for pace in range(len(PACES))
    ]

    # Express the stack as the chain's fresh report was: steered, and in its component's basis.
    steered = as_stacks(target.rows, header.rank) * refinement.steering[header.direction].conj()
    stack = steered @ refinement.beams[header.beam]
    # Its scale is free, so it takes the one that the chain has.
    chain_energy = float(state.values @ state.values) + float(state.variances.sum())
    scale = (chain_energy / stack.size) ** 0.5

    def coefficients_of(turned: Complex) -> Real:
        return scale * parts(along_band(adjoint(refinement.band), turned)).ravel().astype(float)

    def attempt(pace: int, coefficients: Real) -> tuple[Found, Complex]:
        expected = forecasts[pace]
        coder, digits, room = begin([(GAP_TABLE, gap), (PACE_TABLE, pace)], target.size)
        news = (coefficients - expected.values)[expected.sent] / expected.step
        _, by_class = refinement.starts
        levels, digits = fill_greedily(
            news, expected.classes, search.level_bits, by_class, coder, digits, room
        )
        if not len(digits):
            return Found(header, b""), stack
        further = digits[: target.size].astype(np.uint8).tobytes()
        decoded = in_component_basis(refinement, expected.with_levels(levels))
        nearest = target.nearest(refinement, header, stack, decoded)
        return Found(header, further, decoded, likeness_of(nearest, decoded)), nearest

    # Try each pace on the stack's rotation towards the last report. Then rotate towards the best
    # result, and try that pace again.
    near_last = coefficients_of(rotated(stack, in_component_basis(refinement, state.values)))
    by_pace = [attempt(pace, near_last) for pace in range(len(PACES))]
    pace = int(np.argmax([found.likeness for found, _ in by_pace]))
    best, nearest = by_pace[pace]
    if best.decoded is None:
        return best, 0
    for _ in range(1 if target.filters is None else _COMBINING_ROUNDS):
        again, nearest = attempt(pace, coefficients_of(nearest))
        best = again if again.likeness > best.likeness else best
    return best, pace


def encode_after(search: Search, target: Target, chain: Chain) -> bytes:
    """Return the bytes that follow the index in a chain's next report: its number, and the code."""
    number = chain.next_number.to_bytes()
    if chain.next_gap == FRESH:
        return number + search.fresh(target, leading=[(GAP_TABLE, FRESH)]).further
    state = decode_chain(search.refinement, chain)
    difference, pace = _difference(search, target, state, chain.next_gap)
    described_share = difference.likeness**2 / (state.values.size / 2)
    if pace and described_share > 1 - state.error and chain.length % _FRESH_TRIAL_PERIOD:
        return number + difference.further

    fresh = search.fresh(target, leading=[(GAP_TABLE, FRESH)])
    # Likeness compares only stacks of one rank.
    if difference.header.rank == fresh.header.rank:
        is_better = difference.likeness > _LEAST_SHARE * fresh.likeness
    else:
        is_better = search.rate(target, difference) > _LEAST_SHARE * search.rate(target, fresh)
    return number + (difference if is_better else fresh).further
