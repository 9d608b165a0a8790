"""Compile the scheduler's kernels, or load them from disk, before the first slot needs them."""

import numpy as np

from bs_server.design.scheduling.beliefs import belief_from_precoders
from bs_server.design.scheduling.scheduler import ProportionalFairScheduler
from common.link.names import Link
from common.mimo.small_matrices import strongest_rows
from common.refine.coder import new_coder, read_levels, read_symbol
from common.refine.constants import TOTAL

_LINKS: tuple[Link, ...] = ("shannon", "nr")


def warm_up() -> None:
    """Schedule a made-up slot under each link, and decode a made-up report."""
    beams = np.eye(4, dtype=np.complex64)[None]
    strongest_rows(beams, 1)
    for link in _LINKS:
        beliefs = {
            port: belief_from_precoders(beams[..., port : port + 1], np.full((1, 1), 10), 0.1, link)
            for port in range(2)
        }
        ProportionalFairScheduler(subbands=1, n_tx=4, link=link).serve(
            beliefs, dict.fromkeys(beliefs, 0)
        )
    body = np.zeros(4, np.int64)
    starts = np.array([0, TOTAL // 2, TOTAL], np.int64)
    read_symbol(new_coder(), body, starts)
    read_levels(new_coder(), body, np.zeros(1, np.int64), starts[None].copy())
