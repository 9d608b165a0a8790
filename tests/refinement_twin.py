"""The decoders of `docs/protocol.md`, line by line in plain Python."""

import msgpack
import numpy as np


def tables_of(download):
    return {
        name: np.frombuffer(array["data"], array["dtype"]).reshape(array["shape"]).astype(int)
        for name, array in msgpack.unpackb(download).items()
        if isinstance(array, dict)
    }


def reader(coded):
    """The range decoder, as a function from frequencies to the next symbol."""
    stream = iter(coded)
    value, width = 0, 1

    def read(frequencies):
        nonlocal value, width
        while width < 2**24:
            value, width = 256 * value + next(stream, 0), 256 * width
        unit, start, symbol = width // 65535, 0, 0
        while start + frequencies[symbol] <= min(value // unit, 65534):
            start, symbol = start + frequencies[symbol], symbol + 1
        is_last = start + frequencies[symbol] == 65535
        value -= unit * start
        width = width - unit * start if is_last else unit * frequencies[symbol]
        return symbol

    return read


def read_header(t, read, index):
    """The component, the steering vector, and each coefficient's class and mean."""
    rows, steering = slice(None), 1
    if "rank_frequencies" in t:  # Format 2.
        rank = read(t["rank_frequencies"].tolist()) + 1
        if len(t["rank_frequencies"]) > 1:
            rows = slice(rank * (rank - 1) // 2, rank * (rank + 1) // 2)
        by_index = t["steering_frequencies"]
        direction = read(by_index[index % len(by_index)].tolist())
        steering = np.exp(2j * np.pi * t["steering_phases"][direction] / 256)
    k = read(t["beam_frequencies"][index % len(t["beam_frequencies"])].tolist())
    classes = (t["band_classes"][:, rows] + t["beam_classes"][k][:, None]).ravel()
    return k, steering, classes, t["band_means"][:, rows].ravel()


def read_levels(t, read, classes, bits, row=lambda above_lowest: above_lowest):
    """The lowest class that is sent, and the level of each coefficient that is, by position."""
    lowest = classes.max()
    for trial in range(classes.max() - 28, classes.max() + 1)[::-1]:
        if t["class_bits"][row(classes[classes >= trial] - trial)].sum() <= 256 * bits:
            lowest = trial
    levels = {}
    for position in np.flatnonzero(classes >= lowest).tolist():
        magnitude = read(t["frequencies"][row(classes[position] - lowest)].tolist())
        levels[position] = -magnitude if magnitude and read([32768, 32767]) else magnitude
    return int(lowest), levels


def stack_from(t, values, k, steering):
    def basis(parts):
        matrix = parts[..., 0] + 1j * parts[..., 1]
        return matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1)

    band, beams = basis(t["band_basis"]), basis(t["beam_bases"][k])
    z = np.array(values, float).view(complex).reshape(len(band), -1, len(beams))
    return np.einsum("sf,fln,mn->slm", band, z, beams.conj()) * steering


def decode(download, index, further):
    """The component, the non-zero levels by position, and the stack."""
    t, read = tables_of(download), reader(further)
    k, steering, classes, means = read_header(t, read, index)
    lowest, levels = read_levels(t, read, classes, 8 * len(further) - 4)
    values = means * 2 ** (classes / 4) / 16
    for position, level in levels.items():
        values[position] += level * 2 ** ((lowest + 12) / 4)
    return (
        k,
        {at: level for at, level in levels.items() if level},
        stack_from(t, values, k, steering),
    )


def deviation(c):
    return (65536, 77936, 92682, 110218)[c % 4] * 2 ** (c // 4 + 10) // 65536


def clip(value, low, high):
    return min(max(int(value), low), high)


def decode_chain(download, bodies):
    """After each body, whose index has one byte: the values, the variances and the stack."""
    t = tables_of(download)
    subbands, _, n_tx, _ = t["band_classes"].shape
    for index, _, *coded in bodies:
        read = reader(coded)
        if read([12288, 49152, 3328, 767]) == 0:
            k, steering, classes, means = read_header(t, read, index)
            spread = [deviation(clip(c, -40, 32)) for c in classes]
            z = [
                clip(int(m) * d // 16, -(2**18), 2**18) for m, d in zip(means, spread, strict=True)
            ]
            p = [d * d for d in spread]
            prior = [value * value + variance for value, variance in zip(z, p, strict=True)]
            energy = list(prior)
            lowest, levels = read_levels(t, read, classes, 8 * len(coded) - 4)
            step = deviation(clip(lowest, -40, 32) + 12)
        else:
            a, b, g = [(179, 125, 131), (243, 231, 39), (254, 248, 11)][read([13107, 13107, 39321])]
            by_beam = np.reshape(energy, (subbands, -1, n_tx, 2))
            shared = by_beam.sum(axis=(1, 3), keepdims=True) // (2 * by_beam.shape[1])
            shared = np.broadcast_to(shared, by_beam.shape).ravel().tolist()
            for i in range(len(z)):
                expected = (4 * prior[i] + 3 * energy[i] + 9 * shared[i]) // 16
                z[i] = (a * z[i] + 128) // 256
                p[i] = min((b * p[i] + g * expected) // 256, 2**36)
            borders = [deviation(c) * deviation(c + 1) for c in range(-40, 32)]
            classes = np.array([sum(border <= v for border in borders) - 40 for v in p])
            lowest, levels = read_levels(
                t, read, classes, 9 * len(coded), lambda d: (3 * d + 2) // 4
            )
            step = deviation(clip(lowest, -40, 32) + 14)

        quarter = step * step // 4
        for i, level in levels.items():
            z[i] = clip(z[i] + level * step, -(2**18), 2**18)
            p[i] = (
                step * step // 12
                if level
                else p[i] * (65536 * quarter // (p[i] + quarter)) // 65536
            )
        energy = [
            (3 * e + value**2 + variance) // 4
            for e, value, variance in zip(energy, z, p, strict=True)
        ]
        yield list(z), list(p), stack_from(t, np.array(z) / 1024, k, steering)
