"""What other cells do to a terminal, and what its receiver makes of that."""

from collections.abc import Mapping, Sequence

import numpy as np

from bs_server.design.scheduling.reports import Schedule
from common.mimo.hermitian import adjoint
from common.types import Complex, Real
from gmmfb.channels.users import User


def covariances(
    users: Sequence[User], schedules: Mapping[int, Schedule], slot: int, shape: Sequence[int]
) -> Complex:
    """Return those of noise and other cells' streams, (users, subbands, n_rx, n_rx).

    Args:
        users: the terminals.
        schedules: by cell, for the cells that send in this slot.
        slot: its number.
        shape: (subbands, n_rx, n_tx).
    """
    subbands, n_rx, _ = shape
    # All of a cell's streams side by side: (subbands, n_tx, streams).
    streams = {
        cell: np.concatenate(list(schedule.precoders), axis=-1).astype(np.complex64)
        for cell, schedule in schedules.items()
    }
    total = np.zeros((len(users), subbands, n_rx, n_rx), complex)
    for cell, sent in streams.items():
        places = [place for place, user in enumerate(users) if cell in user.neighbours]
        if places:
            # One product in each subband for all that hear the cell.
            links = np.concatenate(
                [users[place].neighbours[cell](slot) for place in places], axis=1
            )
            heard = (links @ sent).reshape(subbands, len(places), n_rx, -1).astype(complex)
            total[places] += (heard @ adjoint(heard)).swapaxes(0, 1)
    # Distant cells are many and weak, so they count as white noise while they send.
    distant = np.array([user.distant for user in users])[:, list(streams)].sum(axis=1)
    white = np.array([user.noise for user in users]) + distant
    return total + white[:, None, None, None] * np.eye(n_rx)


def interference_plus_noise(filters: Complex) -> Real:
    """Return the interference and noise that each terminal measures, from its whitening filters.

    It is the harmonic mean of the covariance's eigenvalues, since the receiver can turn away from
    a strong neighbour.
    """
    return 1 / (np.abs(filters) ** 2).sum(axis=-1).mean(axis=(1, 2))
