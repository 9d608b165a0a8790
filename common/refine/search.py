"""The terminal's side: find the bytes whose decoded stack is nearest to its own."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from common.caches import ByteCache
from common.link.merit import expected_rates
from common.mimo.combining import combined_rows, combining_filters
from common.mimo.hermitian import adjoint, flatten, from_eigen, times
from common.refine.coder import new_coder, new_digits, write_symbol
from common.refine.constants import MAGNITUDES, TOTAL
from common.refine.quantiser import fill
from common.refine.refinement import Header, Plan, Refinement, along_band, parts
from common.refine.rotations import rotated, smoothed, triangular
from common.refine.stacks import as_stacks, singular_layers, weighted_layers
from common.types import Complex, Integers, Real

Symbols: TypeAlias = Sequence[tuple[Integers, int]]
"""Symbols that come before the levels, each with the running sums of its table."""
_EIGENVALUE_FLOOR = 2  # Stands for what is too weak to be sent, where a stack has mean |x|^2 = 1.
_CANDIDATES_PER_ROUND = (4, 2, 1)
_CACHED_PLAN_BYTES = 4 * 2**20  # In the 5G cell, enough for every component at one size.


def strongest_direction(rows: Complex, steering: Complex) -> Integers:
    """Return the steering vector along which rows (..., rows, n_tx) have most energy."""
    return (np.abs(rows @ adjoint(steering)) ** 2).sum(axis=-2).argmax(axis=-1)


def begin(symbols: Symbols, size: int) -> tuple[Integers, Integers, float]:
    """Write the first symbols of `size` bytes. Return the coder, its digits and the bits left."""
    coder = new_coder()
    digits = new_digits(size)
    room = 8.0 * size
    for starts, symbol in symbols:
        write_symbol(coder, digits, starts, symbol)
        room += math.log2((starts[symbol + 1] - starts[symbol]) / TOTAL)
    return coder, digits, room


def likeness_of(stack: Complex, decoded: Complex) -> float:
    """Return how far a stack reaches along `decoded`, whatever the scale of that."""
    return np.vdot(decoded, stack).real / (np.vdot(decoded, decoded).real ** 0.5 + 1e-30)


class BeamScorer:
    """Gives each component's log likelihood of a stack.

    Subbands are much alike, so a stack counts as no more independent rows than it has layers.

    Args:
        values: (k, n_tx): each component's eigenvalues.
        vectors: (k, n_tx, n_tx): its eigenvectors, as columns.
        layers: the rows of a stack in each subband.
    """

    def __init__(self, values: Real, vectors: Complex, layers: int) -> None:
        floored = values + _EIGENVALUE_FLOOR
        inverses = from_eigen(1 / floored, vectors).astype(np.complex64)
        self._linear = -layers * flatten(inverses).T
        self._offsets = -layers * np.log(floored).sum(axis=1)

    def __call__(self, grams: Complex) -> Real:
        """Return scores (..., k) from the mean `x^H x` of each stack's rows, (..., n_tx, n_tx)."""
        return flatten(grams) @ self._linear + self._offsets


class Target(NamedTuple):
    """What a report is to describe, and how it is sent.

    Attributes:
        band: the channel over the noise's deviation, (subbands, n_rx, n_tx).
        rows: its weighted layers, (subbands, layers, n_tx).
        report_index: the index that the report starts with.
        size: the bytes to fill.
        filters: the band's `combining_filters`, if the report is to count on the receiver.
    """

    band: Complex
    rows: Complex
    report_index: int
    size: int
    filters: Complex | None = None

    def nearest(
        self, refinement: Refinement, header: Header, stack: Complex, decoded: Complex
    ) -> Complex:
        """Return the form of its `stack` that is nearest to `decoded`, in a header's basis."""
        if self.filters is not None:
            steered = self.band * refinement.steering[header.direction].conj()
            band = times(steered, refinement.beams[header.beam])
            stack = as_stacks(combined_rows(self.filters, band, adjoint(decoded)), header.rank)
        return rotated(stack, decoded)


class Found(NamedTuple):
    """Coded bytes, and the stack that they decode to, in their header's basis.

    If nothing fits in the bytes, there is no stack.
    """

    header: Header
    further: bytes
    decoded: Complex | None = None
    likeness: float = -np.inf


class _Candidate(NamedTuple):
    """A way to send a stack: the best bytes so far, and what improves on them."""

    found: Found
    symbols: Symbols
    plan: Plan
    stack: Complex
    effort: float = 1.0
    rounds: int = 0


class Search:
    """Encodes stacks under one refinement.

    Attributes:
        level_bits: (classes, magnitudes): what each level costs, with its sign.
    """

    def __init__(self, refinement: Refinement) -> None:
        self.refinement = refinement
        eigenvalues = np.exp2(refinement.beam_classes / 2)
        self._scorers = {
            rank: BeamScorer(eigenvalues, refinement.beams, rank) for rank in refinement.ranks
        }
        self._plans: ByteCache[Any] = ByteCache(_CACHED_PLAN_BYTES)
        sign_bits = np.where(np.arange(MAGNITUDES) > 0, 1, 0)
        with np.errstate(divide="ignore"):
            self._beam_bits = -np.log2(refinement.beam_frequencies / TOTAL)
            self.level_bits: Real = sign_bits - np.log2(refinement.frequencies / TOTAL)

    def _plan(self, *arguments: Any) -> Any:
        return self._plans.made(arguments, lambda: self.refinement.plan(*arguments))

    def target(
        self, band: Complex, noise_variance: float, index: int, size: int, combining: bool = False
    ) -> Target:
        """Return what `size` bytes are to say of a channel (subbands, n_rx, n_tx)."""
        refinement = self.refinement
        rows = weighted_layers(
            band, refinement.use, refinement.link, refinement.ranks[-1], noise_variance
        )
        return Target(
            band / noise_variance**0.5,
            rows,
            index,
            size,
            combining_filters(band) if combining else None,
        )

    def rate(self, target: Target, found: Found) -> float:
        """Return what a report's precoders are expected to give a terminal that is served alone."""
        if found.decoded is None:
            return 0.0
        link = self.refinement.link
        stack = self.refinement.on_antennas(found.header, found.decoded)
        *_, precoders = singular_layers(stack, link)
        return float(expected_rates(target.band @ precoders, link))

    def _candidates(
        self, stack: Complex, index: int, size: int, leading: Symbols
    ) -> list[_Candidate]:
        """Start a candidate in each of the likeliest components."""
        refinement = self.refinement
        _, rank, n_tx = stack.shape
        # Turn the stack's strongest beam to the boresight, so that components describe only shapes.
        direction = int(strongest_direction(stack.reshape(-1, n_tx), refinement.steering))
        stack = stack * refinement.steering[direction].conj()

        rows = stack.reshape(-1, n_tx)
        log_priors = -np.log(2) * self._beam_bits[index % len(self._beam_bits)]
        scores = self._scorers[rank](adjoint(rows) @ rows / len(rows)) + log_priors
        beams = np.argsort(-scores)[: _CANDIDATES_PER_ROUND[0]].tolist()

        # Express the stack in each component's basis, and spend its free rotations there.
        in_bases = smoothed(stack).reshape(rows.shape) @ refinement.beams[beams]
        stacks = triangular(in_bases.reshape(-1, *stack.shape))
        tables = refinement.header_starts(index)
        candidates = []
        for beam, in_basis in zip(beams, stacks, strict=True):
            header_symbols = zip(
                tables, (refinement.ranks.index(rank), direction, beam), strict=True
            )
            nothing_yet = Found(Header(rank, direction, beam), bytes(size))
            plan = self._plan(beam, size, rank)
            candidates.append(_Candidate(nothing_yet, [*leading, *header_symbols], plan, in_basis))
        return candidates

    def _improved(self, candidate: _Candidate, target: Target | None) -> _Candidate:
        """Quantise a candidate's stack, then rotate the stack towards the result."""
        refinement = self.refinement
        plan = candidate.plan
        size = len(candidate.found.further)
        candidate = candidate._replace(rounds=candidate.rounds + 1)

        # The header comes first, and the levels get the bits that are left.
        coder, digits, room = begin(candidate.symbols, size)
        coefficients = parts(along_band(adjoint(refinement.band), candidate.stack)).ravel()
        values = coefficients[plan.sent].astype(float) / plan.step
        means = plan.means[plan.sent].astype(float) / plan.step
        _, by_class = refinement.starts
        levels, digits, effort = fill(
            values,
            means,
            plan.classes,
            self.level_bits,
            by_class,
            coder,
            digits,
            room,
            candidate.effort,
        )
        if not len(digits):
            return candidate

        # Rotations cost nothing, so judge the result against the stack's nearest rotation.
        decoded = refinement.rebuilt(plan, levels)
        if target:
            stack = target.nearest(refinement, candidate.found.header, candidate.stack, decoded)
        else:
            stack = rotated(candidate.stack, decoded)
        likeness = likeness_of(stack, decoded)
        if likeness <= candidate.found.likeness:
            return candidate
        found = Found(
            candidate.found.header, digits[:size].astype(np.uint8).tobytes(), decoded, likeness
        )
        return candidate._replace(found=found, stack=stack, effort=effort)

    def _best(self, candidates: list[_Candidate], target: Target | None = None) -> Found:
        """Improve ever fewer of the candidates in rounds. One that is ahead of a round waits."""
        for done, count in enumerate(_CANDIDATES_PER_ROUND):
            improved = [
                candidate if candidate.rounds > done else self._improved(candidate, target)
                for candidate in candidates[:count]
            ]
            candidates = sorted(improved, key=lambda candidate: -candidate.found.likeness)
        return candidates[0].found

    def fresh(self, target: Target, leading: Symbols = ()) -> Found:
        """Find a report that builds on none, with any `leading` symbols before its header.

        Of several ranks it takes the one whose decoded precoders give most on the target's channel.
        """
        ranks = self.refinement.ranks
        band, rows, index, size, _ = target
        if len(ranks) == 1:
            return self._best(
                self._candidates(as_stacks(rows, ranks[0]), index, size, leading), target
            )

        # Quantising costs a high rank most. So start at the rank that is best without it, and go
        # down until the rate falls. One try in the likeliest component is enough to judge a rank.
        beams = adjoint(rows / np.maximum(np.linalg.norm(rows, axis=2, keepdims=True), 1e-30))
        exact_rates = [
            float(expected_rates(band @ beams[..., :rank] / rank**0.5, self.refinement.link))
            for rank in ranks
        ]
        best_rate = -np.inf
        best_candidates: list[_Candidate] = []
        for rank in range(ranks[np.argmax(exact_rates)], 0, -1):
            if exact_rates[rank - 1] <= best_rate:
                break
            likeliest, *others = self._candidates(as_stacks(rows, rank), index, size, leading)
            likeliest = self._improved(likeliest, target)
            rank_rate = self.rate(target, likeliest.found)
            if rank_rate <= best_rate:
                break
            best_rate = rank_rate
            best_candidates = [likeliest, *others]
        return self._best(best_candidates, target)

    def encode(self, stack: Complex, index: int, size: int) -> bytes:
        """Return the `size` bytes that follow `index`, for a stack (subbands, rank, n_tx)."""
        return self._best(self._candidates(stack, index, size, leading=())).further

    def encode_band(self, band: Complex, noise_variance: float, index: int, size: int) -> bytes:
        """Return the `size` bytes that follow `index`, for a channel (subbands, n_rx, n_tx)."""
        return self.fresh(self.target(band, noise_variance, index, size)).further
