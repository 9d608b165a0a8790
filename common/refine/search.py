"""The terminal's side: find the bytes whose decoded stack is nearest to its own."""

from typing import NamedTuple

import numpy as np

from common.mimo.hermitian import adjoint, flatten, from_eigen
from common.refine import coder
from common.refine.refinement import MAGNITUDES, TOTAL, Plan, Refinement, along_band, parts
from common.refine.rotations import rotated, smoothed, triangular
from common.types import Complex, Real

_FLOOR = 2
_KEPT = (4, 2, 1)  # How many candidates each round improves.


class BeamScorer:
    """Each component's log likelihood of a stack.

    A floor stands for what is too weak to be sent. Subbands are much alike, so a stack counts as no
    more rows than it has layers.
    """

    def __init__(self, values: Real, vectors: Complex, layers: int) -> None:
        inverses = from_eigen(1 / (values + _FLOOR), vectors).astype(np.complex64)
        self._linear = -layers * flatten(inverses).T
        self._offsets = -layers * np.log(values + _FLOOR).sum(axis=1)

    def __call__(self, grams: Complex) -> Real:
        """(..., k) from the mean `x^H x` over each stack's rows."""
        return flatten(grams) @ self._linear + self._offsets


class _Candidate(NamedTuple):
    """A component, the stack in its basis, and the best bytes so far."""

    beam: int
    plan: Plan
    stack: Complex
    further: bytes
    likeness: float = -np.inf
    effort: float = 1.0


class Search:
    """Encodes stacks under one refinement."""

    def __init__(self, refinement: Refinement) -> None:
        self.refinement = own = refinement
        self._scorer = BeamScorer(np.exp2(own.beam_classes / 2), own.beams, own.shape[1])
        with np.errstate(divide="ignore"):
            self._beam_bits = -np.log2(own.beam_frequencies / TOTAL)
            self._costs: Real = (np.arange(MAGNITUDES) > 0) - np.log2(own.frequencies / TOTAL)

    def _candidates(self, stack: Complex, context: int, size: int) -> list[_Candidate]:
        """The likeliest components."""
        own, rows = self.refinement, stack.reshape(-1, stack.shape[-1])
        scores = (
            self._scorer(adjoint(rows) @ rows / len(rows)) - np.log(2) * self._beam_bits[context]
        )
        beams = np.argsort(-scores)[: _KEPT[0]].tolist()
        turned = smoothed(stack).reshape(rows.shape) @ own.beams[beams]
        stacks = zip(beams, triangular(turned.reshape(-1, *stack.shape)), strict=True)
        return [_Candidate(beam, own.plan(beam, size), one, bytes(size)) for beam, one in stacks]

    def _improved(self, start: _Candidate, context: int) -> _Candidate:
        """Quantise, then rotate the stack towards the result."""
        own, plan, size = self.refinement, start.plan, len(start.further)
        by_index, by_class = own.starts
        state, digits = np.array([0, 1, 0]), np.zeros(size + 7, np.int64)
        coder.write_symbol(state, digits, by_index[context], start.beam)
        room = 8 * size - self._beam_bits[context, start.beam]
        values = parts(along_band(adjoint(own.band), start.stack)).ravel()
        values, means = (part[plan.sent].astype(float) / plan.step for part in (values, plan.means))
        levels, digits, effort = coder.fill(
            values, means, plan.classes, self._costs, by_class, state, digits, room, start.effort
        )
        if not len(digits):
            return start
        decoded = own.rebuilt(plan, levels)
        stack = rotated(start.stack, decoded)
        likeness = np.vdot(decoded, stack).real / (np.vdot(decoded, decoded).real ** 0.5 + 1e-30)
        if likeness <= start.likeness:
            return start
        further = digits[:size].astype(np.uint8).tobytes()
        return start._replace(stack=stack, further=further, likeness=likeness, effort=effort)

    def encode(self, stack: Complex, index: int, size: int) -> bytes:
        """The `size` bytes that follow `index`, for a stack (subbands, layers, n_tx)."""
        context = index % len(self._beam_bits)
        candidates = self._candidates(stack, context, size)
        for keep in _KEPT:
            improved = (self._improved(one, context) for one in candidates[:keep])
            candidates = sorted(improved, key=lambda one: -one.likeness)
        return candidates[0].further
