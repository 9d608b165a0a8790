"""Damage a download and decode random bodies with it. Run it under NUMBA_BOUNDSCHECK=1.

python -m tests.common.fuzz_refinement FILE ROUNDS prints how many damaged downloads were accepted.
"""

import sys
from pathlib import Path

import msgpack
import numpy as np

from common import Chain, PayloadError, unpack_refinement
from common.protocol.chain import LONGEST_CHAIN
from common.refine.differential import decode_chain, stack_of
from common.refine.differential_search import encode_after
from common.refine.search import Search
from tests.twins import gaussian


def damaged(download, rng):
    """Bytes changed anywhere, or an array changed so that its sums and its size still hold."""
    fields, kind = msgpack.unpackb(download), rng.integers(4)
    one = fields[rng.choice([name for name in fields if isinstance(fields[name], dict)])]
    array = np.frombuffer(one["data"], one["dtype"]).reshape(one["shape"])
    if kind == 0:
        raw = np.frombuffer(download, np.uint8).copy()
        raw[rng.integers(len(raw) if rng.integers(2) else 200, size=3)] = rng.integers(256, size=3)
        return raw[: len(raw) - rng.integers(2) * rng.integers(len(raw))].tobytes()
    if kind == 1:
        one["data"] = rng.permuted(array, axis=-1).tobytes()
    elif kind == 2:
        one["data"] = (
            rng.choice([-60, -1, 0, 1, 60, 32767], array.shape, p=rng.dirichlet([0.1] * 6))
            .astype(array.dtype)
            .tobytes()
        )
    else:
        one["shape"] = rng.permutation(one["shape"]).tolist()
    return msgpack.packb(fields)


def run_chain(search, rng, length):
    """Decode a chain of real reports, random ones, and ones that drive every level one way."""
    refinement, chain = search.refinement, Chain(8)
    filler = rng.choice([None, 0, 0xEE, 0xFF])
    for _ in range(length):
        size, index = int(rng.choice([1, 2, 12, 126])), int(rng.integers(256))
        if rng.random() < 0.1:
            target = search.target(gaussian(rng, *refinement.shape), 0.1, index, size)
            further = encode_after(search, target, chain)
        else:
            first = rng.integers(48, 240) if chain.next_gap else rng.integers(48)
            rest = rng.bytes(size - 1) if filler is None else bytes([filler]) * (size - 1)
            further = bytes([chain.next_number, first]) + rest
        chain = chain.after(bytes([index]) + further)
        state = decode_chain(refinement, chain)
        assert chain.is_open
        assert 0 <= state.error < 1
        assert state.variances.min() >= 0  # An overflow would show here.
        assert state.energies.min() >= 0
        assert np.isfinite(stack_of(refinement, state)).all()


def main(path, rounds):
    download, rng, accepted = Path(path).read_bytes(), np.random.default_rng(0), 0
    for _ in range(int(rounds)):
        try:
            refinement = unpack_refinement(damaged(download, rng))
        except PayloadError:
            continue
        accepted += 1
        size, index = int(rng.integers(1, 128)), int(rng.integers(2**16))
        sent = Search(refinement).encode_band(gaussian(rng, *refinement.shape), 0.1, index, size)
        run_chain(Search(refinement), rng, LONGEST_CHAIN if accepted % 10 == 0 else 3)
        for further in (sent, rng.bytes(size), bytes(size), b"\xff" * size):
            assert np.allclose(np.linalg.norm(refinement.precoders(index, further), axis=(1, 2)), 1)
    print(accepted)


if __name__ == "__main__":
    main(*sys.argv[1:])
