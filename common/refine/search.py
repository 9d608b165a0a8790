"""The terminal's side: find the bytes whose decoded stack is nearest to its own."""

from typing import NamedTuple

import numpy as np

from common.mimo.hermitian import adjoint, flatten, from_eigen
from common.refine.coder import new_coder, new_digits, write_symbol
from common.refine.constants import MAGNITUDES, TOTAL
from common.refine.quantiser import fill
from common.refine.refinement import Plan, Refinement, along_band, parts
from common.refine.rotations import rotated, smoothed, triangular
from common.types import Complex, Real

_EIGENVALUE_FLOOR = 2  # Stands for what is too weak to be sent, where a stack has mean |x|^2 = 1.
_CANDIDATES_PER_ROUND = (4, 2, 1)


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


class _Candidate(NamedTuple):
    """A component, the stack in its basis, and the best bytes found for it so far."""

    beam: int
    plan: Plan
    stack: Complex
    further: bytes
    likeness: float = -np.inf
    effort: float = 1.0


class Search:
    """Encodes stacks under one refinement."""

    def __init__(self, refinement: Refinement) -> None:
        self.refinement = refinement
        eigenvalues = np.exp2(refinement.beam_classes / 2)
        self._scorer = BeamScorer(eigenvalues, refinement.beams, layers=refinement.shape[1])
        sign_bits = np.where(np.arange(MAGNITUDES) > 0, 1, 0)
        with np.errstate(divide="ignore"):
            self._beam_bits = -np.log2(refinement.beam_frequencies / TOTAL)
            self._level_bits: Real = sign_bits - np.log2(refinement.frequencies / TOTAL)

    def _candidates(self, stack: Complex, context: int, size: int) -> list[_Candidate]:
        """Start a candidate in each of the likeliest components."""
        rows = stack.reshape(-1, stack.shape[-1])  # (subbands * layers, n_tx)
        log_priors = -np.log(2) * self._beam_bits[context]
        scores = self._scorer(adjoint(rows) @ rows / len(rows)) + log_priors
        beams = np.argsort(-scores)[: _CANDIDATES_PER_ROUND[0]].tolist()

        # Express the stack in each component's basis, and spend its free rotations there.
        in_bases = smoothed(stack).reshape(rows.shape) @ self.refinement.beams[beams]
        stacks = triangular(in_bases.reshape(-1, *stack.shape))
        return [
            _Candidate(beam, self.refinement.plan(beam, size), in_basis, bytes(size))
            for beam, in_basis in zip(beams, stacks, strict=True)
        ]

    def _improved(self, candidate: _Candidate, context: int) -> _Candidate:
        """Quantise a candidate's stack, then rotate the stack towards the result."""
        refinement = self.refinement
        plan = candidate.plan
        size = len(candidate.further)

        # The component comes first, and the levels get the bits that are left.
        coder = new_coder()
        digits = new_digits(size)
        write_symbol(coder, digits, refinement.beam_starts[context], candidate.beam)
        room = 8 * size - self._beam_bits[context, candidate.beam]

        coefficients = parts(along_band(adjoint(refinement.band), candidate.stack)).ravel()
        values = coefficients[plan.sent].astype(float) / plan.step
        means = plan.means[plan.sent].astype(float) / plan.step
        levels, digits, effort = fill(
            values,
            means,
            plan.classes,
            self._level_bits,
            refinement.magnitude_starts,
            coder,
            digits,
            room,
            candidate.effort,
        )
        if not len(digits):
            return candidate

        # Rotations cost nothing, so judge the result against the stack's nearest rotation.
        decoded = refinement.rebuilt(plan, levels)
        stack = rotated(candidate.stack, decoded)
        likeness = np.vdot(decoded, stack).real / (np.vdot(decoded, decoded).real ** 0.5 + 1e-30)
        if likeness <= candidate.likeness:
            return candidate
        further = digits[:size].astype(np.uint8).tobytes()
        return candidate._replace(stack=stack, further=further, likeness=likeness, effort=effort)

    def encode(self, stack: Complex, index: int, size: int) -> bytes:
        """Return the `size` bytes that follow `index`, for a stack (subbands, layers, n_tx)."""
        context = index % len(self._beam_bits)
        candidates = self._candidates(stack, context, size)
        for count in _CANDIDATES_PER_ROUND:
            improved = [self._improved(candidate, context) for candidate in candidates[:count]]
            candidates = sorted(improved, key=lambda candidate: -candidate.likeness)
        return candidates[0].further
