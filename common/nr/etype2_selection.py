"""How a terminal chooses its enhanced Type II report, which the standard leaves open."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from common.link.merit import expected_rates
from common.link.names import Link
from common.mimo.combining import combined_rows, combining_filters
from common.mimo.hermitian import adjoint, times
from common.mimo.small_matrices import strongest_rows, whitening
from common.nr.coefficients import unit_rows
from common.nr.etype2_compression import Compressed, common_direction, compress
from common.nr.etype2_report import Sizing
from common.types import Complex, Integers, Real

# How often the subbands' phases are aligned and the layer is quantised. Twice as many would add
# under 0.005 to the SGCS.
_ALIGNMENTS = 4
_FIRST_COMBINED_ROUND = 2


class Aim(NamedTuple):
    """What a report is chosen for. `ETypeII` and its `select` explain the fields."""

    link: Link
    noise_variance: float
    orthonormal: bool
    thorough: bool
    combining: bool = False

    def rates(self, channels: Complex, weights: Complex) -> Real:
        """Rate decoded weights (terminals, rank, subbands, 2L) as the base station sends them."""
        layers = np.ascontiguousarray(weights.transpose(0, 2, 3, 1))
        if self.orthonormal and weights.shape[1] > 1:  # Gram-Schmidt, by a Cholesky factor.
            grams = adjoint(layers) @ layers + np.float32(1e-5) * np.eye(
                weights.shape[1], dtype="f4"
            )
            layers = layers @ adjoint(whitening(grams)).astype(layers.dtype)
        effective = channels @ layers / (weights.shape[1] * self.noise_variance) ** 0.5
        return expected_rates(effective, self.link)


class Choice(NamedTuple):
    """Several reports of one rank."""

    sizing: Sizing
    rotation: Integers
    beams: Integers
    layers: Compressed


def _beam_energies(layers: Complex, bases: Complex) -> Real:
    """Return (terminals, rank, rotations, beams): each beam's energy in the first `rank` layers.

    `layers` are rows, (terminals, layers, subbands, n_tx).
    """
    halves = layers.reshape(*layers.shape[:2], -1, bases.shape[-1])  # Each polarisation is a row.
    beams = bases.reshape(-1, bases.shape[-1]).T
    # A beam's energy in a layer is a quadratic form of that layer's covariance.
    energies = (times(adjoint(halves) @ halves, beams) * beams.conj()).real.sum(axis=2)
    return energies.reshape(len(halves), -1, *bases.shape[:2]).cumsum(axis=1)


def _strongest_beams(energy: Real, count: int) -> tuple[Integers, Integers]:
    """Return the rotation whose `count` strongest beams hold most energy, and those beams."""
    rotation = np.sort(energy, axis=-1)[..., -count:].sum(axis=-1).argmax(axis=1)
    in_rotation = energy[np.arange(len(energy)), rotation]
    return rotation, np.sort(np.argsort(-in_rotation)[:, :count])


def _singular_rows(matrices: Complex, count: int) -> tuple[Real, Complex]:
    """Return the strongest singular values and right vectors: (terminals, count, subbands, ...)."""
    gains, rows = strongest_rows(matrices, count)
    values = np.sqrt(np.maximum(gains, 1e-30))[..., None]
    return values.swapaxes(1, 2), (rows * (1 / values)).swapaxes(1, 2)


def _in_beams(rows: Complex, basis: Complex) -> Complex:
    """Project rows (terminals, ..., n_tx) on each polarisation's beams: (terminals, ..., 2L)."""
    halves = rows.reshape(len(rows), -1, basis.shape[1])
    return (halves @ basis).reshape(*rows.shape[:-1], -1)


def _choice(
    bands: Complex, bases: Complex, layers: Complex, energies: Real, sizing: Sizing, aim: Aim
) -> tuple[Choice, Real]:
    """Work out the reports of one rank in one or three ways, way by way. Also return their rates.

    Args:
        bands: (terminals, intervals * subbands, n_rx, n_tx).
        bases: as for `choose`.
        layers: the bands' singular vectors, (terminals, layers, intervals * subbands, n_tx).
        energies: (kinds, terminals, rotations, beams): in the layers; if thorough, in the channel.
        sizing: the rank's.
        aim: what to choose for.
    """
    terminals = len(bands)
    rotation, beams = _strongest_beams(np.concatenate(energies), sizing.beams)
    basis = bases[rotation[:, None], beams].mT.reshape(len(energies), terminals, -1, sizing.beams)
    beam_channels = np.concatenate([_in_beams(bands, of_kind) for of_kind in basis])

    # The usual way: project the channel's singular vectors on the beams that hold most of them.
    rows = _in_beams(layers[:, : sizing.rank], basis[0])
    if aim.thorough:
        # Projected layers are no longer the best ones. So also take the singular vectors of the
        # channel as the beams see it: for those beams, and for the ones with most of its energy.
        rows = np.concatenate([rows, _singular_rows(beam_channels, sizing.rank)[1]])
        rotation, beams, beam_channels = (
            np.concatenate([one[:terminals], one]) for one in (rotation, beams, beam_channels)
        )

    # Quantise. Then align the phases to what was decoded, and quantise again.
    weights = np.ascontiguousarray(rows.conj())
    decoded = common_direction(weights)
    filters = (
        np.tile(combining_filters(bands), (len(rows) // terminals, 1, 1, 1))
        if aim.combining
        else None
    )
    for round_ in range(_ALIGNMENTS):
        if filters is not None and round_ >= _FIRST_COMBINED_ROUND:
            rows = combined_rows(filters, beam_channels, decoded.transpose(0, 2, 3, 1))
            weights = unit_rows(rows.swapaxes(1, 2).conj())
        compressed, decoded = compress(weights, decoded, sizing)
    return Choice(sizing, rotation, beams, compressed), aim.rates(beam_channels, unit_rows(decoded))


def choose(
    bands: Complex, bases: Complex, sizings: Sequence[Sizing], aim: Aim
) -> list[tuple[Choice, int]]:
    """Work out several reports for every terminal, and find the one with the highest rate.

    Args:
        bands: (terminals, intervals * subbands, n_rx, n_tx), in NR's port order.
        bases: (rotations, beams, n_tx / 2): the orthonormal beams of each rotation.
        sizings: one for each rank to try, rising.
        aim: what to choose for.

    Returns:
        For each terminal, the choice that holds its best report, and that report's place in it.
    """
    bands = np.ascontiguousarray(bands, np.complex64)
    bases = bases.astype(np.complex64)
    values, layers = _singular_rows(bands, sizings[-1].rank)  # (terminals, layers, subbands, n_tx)
    kinds = [layers, values * layers] if aim.thorough else [layers]
    energies = np.array([_beam_energies(rows, bases) for rows in kinds])
    choices, rates = zip(
        *(_choice(bands, bases, layers, energies[:, :, one.rank - 1], one, aim) for one in sizings),
        strict=True,
    )
    by_rank = np.reshape(rates, (len(sizings), -1, len(bands)))  # (ranks, ways, terminals)
    ranks, ways = np.divmod(by_rank.reshape(-1, len(bands)).argmax(axis=0), by_rank.shape[1])
    places = ways * len(bands) + np.arange(len(bands))
    return [(choices[rank], place) for rank, place in zip(ranks, places.tolist(), strict=True)]
