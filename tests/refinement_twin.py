"""The decoder of `docs/refined.md`, line by line in plain Python, from the download's bytes."""

import msgpack
import numpy as np


def decode(download, index, further):
    """The component, the non-zero levels by position, and the stack."""
    t = {
        name: np.frombuffer(one["data"], one["dtype"]).reshape(one["shape"]).astype(int)
        for name, one in msgpack.unpackb(download).items()
        if isinstance(one, dict)
    }
    stream, state = iter(further), {"value": 0, "range": 1}

    def read(frequencies):
        while state["range"] < 2**24:
            state["value"], state["range"] = (
                256 * state["value"] + next(stream, 0),
                256 * state["range"],
            )
        unit, start, symbol = state["range"] // 65535, 0, 0
        while start + frequencies[symbol] <= min(state["value"] // unit, 65534):
            start, symbol = start + frequencies[symbol], symbol + 1
        is_last = start + frequencies[symbol] == 65535
        state["value"] -= unit * start
        state["range"] = state["range"] - unit * start if is_last else unit * frequencies[symbol]
        return symbol

    rank, steering = t["band_classes"].shape[1], 1
    if "rank_frequencies" in t:  # Format 2.
        place = read(t["rank_frequencies"].tolist())
        if len(t["rank_frequencies"]) > 1:
            rank = place + 1
            first = rank * (rank - 1) // 2
            for name in ("band_classes", "band_means"):
                t[name] = t[name][:, first : first + rank]
        by_index = t["steering_frequencies"]
        direction = read(by_index[index % len(by_index)].tolist())
        steering = np.exp(2j * np.pi * t["steering_phases"][direction] / 256)
    k = read(t["beam_frequencies"][index % len(t["beam_frequencies"])].tolist())
    size = (t["band_classes"] + t["beam_classes"][k][:, None]).ravel()
    lowest = size.max()
    for trial in range(size.max() - 28, size.max() + 1)[::-1]:
        if t["class_bits"][size[size >= trial] - trial].sum() <= 256 * (8 * len(further) - 4):
            lowest = trial
    values, levels = t["band_means"].ravel() * 2 ** (size / 4) / 16, {}
    for at in np.flatnonzero(size >= lowest).tolist():
        if magnitude := read(t["frequencies"][size[at] - lowest].tolist()):
            levels[at] = -magnitude if read([32768, 32767]) else magnitude
            values[at] += levels[at] * 2 ** ((lowest + 12) / 4)

    def basis(parts):
        matrix = parts[..., 0] + 1j * parts[..., 1]
        return matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1)

    z = values.view(complex).reshape(t["band_classes"].shape[:3])
    stack = np.einsum("sf,fln,mn->slm", basis(t["band_basis"]), z, basis(t["beam_bases"][k]).conj())
    return k, levels, stack * steering
