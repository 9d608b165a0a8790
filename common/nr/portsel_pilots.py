"""Pilots for one terminal, formed from its uplink. The standard leaves that to the base station.

The two links fade independently, but their paths have the same angles and delays. So the downlink
lies mostly in the subspace, over antennas and subbands together, that holds the past uplink.
"""

import numpy as np
from scipy.linalg import eigh

from common.errors import InvalidInputError
from common.mimo.antennas import Sizes
from common.mimo.hermitian import adjoint
from common.nr.ports import check_count, nr_panel
from common.types import Complex

_STRUCTURED_SHARE = 0.5  # Chosen on generated tracks, where anything from 0.3 to 1 did as well.


def _by_eigenbeam(snapshots: Complex) -> Complex:
    """Return the covariance that snapshots have if their eigenbeams fade independently.

    It has far fewer unknowns than the plain one, so a terminal that has hardly moved still gives a
    fair estimate. `snapshots` are (count, subbands, antennas).
    """
    _, subbands, antennas = snapshots.shape
    rows = snapshots.reshape(-1, antennas)
    _, beams = np.linalg.eigh(adjoint(rows) @ rows)
    in_beams = (snapshots @ beams).transpose(2, 0, 1)
    over_band = adjoint(in_beams) @ in_beams  # (beams, subbands, subbands)
    over_array = beams.T[:, :, None] * beams.T.conj()[:, None]  # (beams, antennas, antennas)
    products = over_band.reshape(antennas, -1).T @ over_array.reshape(antennas, -1)
    products = products.reshape(subbands, subbands, antennas, antennas)
    return products.swapaxes(1, 2).reshape(subbands * antennas, -1)


def uplink_pilots(
    uplink: Complex, array: Sizes, ports: int, element_order: str | None = None
) -> Complex:
    """Form the pilot ports of `PortSelection` for one terminal.

    Args:
        uplink: its past soundings, (slots, subbands, n_rx, n_tx), in the downlink's orientation.
        array: (N1, N2, 2).
        ports: how many to form. Both polarisations get the same beams.
        element_order: that of the antennas; NR's `phv` by default.

    Returns:
        (subbands, n_tx, ports), the strongest port of each polarisation first. A port's power
        varies over the band, and is 1 on average.
    """
    panel = nr_panel(array, element_order, fewest_ports=4)
    uplink = np.asarray(uplink)
    if uplink.ndim != 4 or uplink.shape[3] != panel.n_tx or not np.isfinite(uplink).all():
        raise InvalidInputError(
            f"the uplink has shape {uplink.shape}; give finite values of shape (slots, subbands, "
            f"n_rx, {panel.n_tx})"
        )
    subbands = uplink.shape[1]
    antennas = panel.n_tx // 2
    check_count("ports", ports, subbands * panel.n_tx)
    if ports % 2:
        raise InvalidInputError(f"ports is {ports}; give an even number, for two polarisations")

    # Each slot, terminal antenna and polarisation gives one snapshot of the band and the array.
    in_nr_order = uplink[..., np.argsort(panel.ports)].astype(np.complex64)
    by_polarisation = in_nr_order.reshape(*uplink.shape[:3], 2, antennas)
    snapshots = by_polarisation.transpose(0, 2, 3, 1, 4).reshape(-1, subbands, antennas)
    rows = snapshots.reshape(len(snapshots), -1)
    covariance = adjoint(rows) @ rows + _STRUCTURED_SHARE * _by_eigenbeam(snapshots)

    size = len(covariance)
    _, vectors = eigh(covariance, subset_by_index=(size - ports // 2, size - 1), check_finite=False)
    beams = subbands**0.5 * vectors[:, ::-1].reshape(subbands, antennas, -1)
    return np.kron(np.eye(2, dtype=np.float32), beams)[:, panel.ports]
