"""How a terminal chooses its port selection report, which the standard leaves open.

With one tap, a layer has the same weights x in every subband. The terminal may still combine its
antennas in another way in each, so x is found in turns with those combiners.
"""

from collections.abc import Iterator

import numpy as np

from common.mimo.hermitian import adjoint, strongest_eigen
from common.nr.coefficients import dft_vectors, largest, power, unit_rows
from common.nr.etype2_selection import Aim
from common.nr.portsel_report import Layout, PortSelectionReport
from common.nr.quantiser import quantise
from common.types import Booleans, Complex, Integers

_FREE_TURNS = 6  # With all coefficients,
_PRUNED_TURNS = 3  # and then with those that can be sent.


def _unit(vectors: Complex, axis: int) -> Complex:
    return vectors / (np.linalg.norm(vectors, axis=axis, keepdims=True) + 1e-20)


def _turn(channels: Complex, weights: Complex) -> tuple[Complex, Complex]:
    """Improve weights (terminals, places) on channels (terminals, subbands, n_rx, places).

    Returns:
        Weights with a higher sum of the subbands' gains, and the combiners that they are best for.
    """
    terminals, subbands, n_rx, places = channels.shape
    rows = channels.reshape(terminals, -1, places)
    combiners = _unit((rows @ weights[..., None]).reshape(terminals, subbands, n_rx), axis=-1)
    return (combiners.conj().reshape(terminals, 1, -1) @ rows)[:, 0].conj(), combiners


def _layers(channels: Complex, rank: int, allowed: Booleans, most: int) -> Complex:
    """Find the layers one by one, (terminals, rank, places), before they are pruned."""
    layers = []
    for _ in range(rank):
        # Start from what the subbands have in common.
        mean = channels.mean(axis=1) * allowed[:, None]
        _, combiner = strongest_eigen(mean @ adjoint(mean), 1)
        weights = (adjoint(mean) @ combiner)[..., 0]
        for turn in range(_FREE_TURNS + _PRUNED_TURNS):
            if turn >= _FREE_TURNS:
                weights = weights * largest(power(weights), most)
            weights, combiners = _turn(channels, weights)
            weights = weights * allowed
        layers.append(weights)
        # The next layer is received with what is left of the terminal's antennas.
        channels = channels - combiners[..., None] * (combiners.conj()[:, :, None] @ channels)
    return np.stack(layers, axis=1)


def _selected_layers(channels: Complex, rank: int, layout: Layout) -> tuple[Integers, Complex]:
    """Return each terminal's ports, (terminals, L), and its tables, (terminals, rank, M, 2L)."""
    terminals = len(channels)
    most = min(layout.counts.most, 2 * layout.counts.most // rank) or 1
    shape = terminals, rank, layout.taps, 2, layout.pairs
    is_selected = np.ones((terminals, layout.pairs), bool)
    layers = _layers(channels, rank, np.tile(is_selected, 2 * layout.taps), most)
    if layout.selected < layout.pairs:  # Keep the ports with most energy, and look again.
        energy = power(_unit(layers, axis=-1)).reshape(shape).sum(axis=(1, 2, 3))
        is_selected = largest(energy, layout.selected)
        layers = _layers(channels, rank, np.tile(is_selected, 2 * layout.taps), most)
    ports = np.nonzero(is_selected)[1].reshape(terminals, -1)
    tables = np.take_along_axis(layers.reshape(shape), ports[:, None, None, None], axis=-1)
    return ports, tables.reshape(terminals, rank, layout.taps, -1)


def _tap_choices(layout: Layout) -> list[tuple[int, ...]]:
    if layout.taps == 1:
        return [(0,)]
    return [(0, second) for second in range(1, min(layout.window, layout.subbands))]


def _trials(
    bands: Complex, layout: Layout, ranks: range, aim: Aim
) -> Iterator[tuple[list[PortSelectionReport], Complex]]:
    """Yield the terminals' reports and their rates, for each rank and each choice of taps."""
    # Where all coefficients fit, dropping a weak one would cost a whole bitmap.
    sends_all = layout.counts.most == layout.places
    for taps in _tap_choices(layout):
        delays = dft_vectors(layout.subbands, np.array(taps)).astype(np.complex64)
        # The channel that each coefficient has: (terminals, subbands, n_rx, M P).
        by_tap = (bands[..., None, :] * delays[:, None, :, None]).reshape(*bands.shape[:3], -1)
        for rank in ranks:
            ports, tables = _selected_layers(by_tap, rank, layout)
            strongest = power(tables).reshape(len(bands), rank, -1).argmax(axis=-1)
            drop_weak = layout.has_bitmap(rank, rank * layout.places) or not sends_all
            levels, values = quantise(tables, strongest, layout.counts.most, drop_weak)
            rows = np.concatenate([ports, ports + layout.pairs], axis=1)
            selected = np.take_along_axis(bands, rows[:, None, None], axis=-1)
            reports = [
                PortSelectionReport(tuple(own), taps, strongest[terminal], *levels.at(terminal))
                for terminal, own in enumerate(ports.tolist())
            ]
            yield reports, aim.rates(selected, unit_rows(delays @ values))


def choose(bands: Complex, layout: Layout, ranks: range, aim: Aim) -> list[PortSelectionReport]:
    """Return the report with the highest rate for channels (terminals, subbands, n_rx, P)."""
    reports, rates = zip(*_trials(bands.astype(np.complex64), layout, ranks, aim), strict=True)
    return [reports[best][terminal] for terminal, best in enumerate(np.argmax(rates, axis=0))]
