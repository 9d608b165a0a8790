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
    for of_user, user in zip(total, users, strict=True):
        # Distant cells are many and weak, so they count as white noise while they send.
        of_user += (user.noise + user.distant[list(streams)].sum()) * np.eye(n_rx)
        for cell in user.neighbours.keys() & streams.keys():
            heard = (user.neighbours[cell](slot) @ streams[cell]).astype(complex)
            of_user += heard @ adjoint(heard)
    return total


def whitening(covariances: Complex) -> Complex:
    """Return filters that leave white noise of variance 1. MMSE behind them is MMSE-IRC."""
    return np.linalg.inv(np.linalg.cholesky(covariances))


def interference_plus_noise(filters: Complex) -> Real:
    """Return the interference and noise that each terminal measures, from its `whitening`.

    It is the harmonic mean of the covariance's eigenvalues, since the receiver can turn away from
    a strong neighbour.
    """
    return 1 / (np.abs(filters) ** 2).sum(axis=-1).mean(axis=(1, 2))
