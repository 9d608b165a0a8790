"""The encoder of `docs/refined.md`, step by step in plain NumPy."""

import numpy as np

from tests.refinement_twin import tables_of


def basis(parts):
    matrix = parts[..., 0] + 1j * parts[..., 1]
    return matrix / np.maximum(np.linalg.norm(matrix, axis=-2, keepdims=True), 1)


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def written(symbols, size):
    """The range encoder, on one large integer. None if the symbols do not fit in `size` bytes."""
    low, width, bytes_read = 0, 1, 0
    for frequencies, symbol in symbols:
        while width < 2**24:
            low, width, bytes_read = 256 * low, 256 * width, bytes_read + 1
        unit, start = width // 65535, int(sum(frequencies[:symbol]))
        is_last = start + frequencies[symbol] == 65535
        low += unit * start
        width = width - unit * start if is_last else unit * int(frequencies[symbol])
    spare = 256 ** max(bytes_read - size, 0)
    number = -(-low // spare)
    if number * spare >= low + width:
        return None
    return (number * 256 ** max(size - bytes_read, 0)).to_bytes(size, "big")


def encode(download, index, size, band, exponent, rank):
    """The `size` bytes after the index, with layers weighted by singular values to `exponent`."""
    t = tables_of(download)
    _, values, vectors = np.linalg.svd(band, full_matrices=False)
    x = values[:, :rank, None] ** exponent * vectors[:, :rank]
    x /= np.sqrt(np.mean(np.abs(x) ** 2))

    symbols, layers = [], slice(None)
    if "rank_frequencies" in t:
        steering = np.exp(2j * np.pi * t["steering_phases"] / 256)
        direction = (np.abs(x @ adjoint(steering)) ** 2).sum(axis=(0, 1)).argmax()
        x = x * steering[direction].conj()
        by_index = t["steering_frequencies"]
        symbols = [(t["rank_frequencies"], rank - 1), (by_index[index % len(by_index)], direction)]
        layers = slice(rank * (rank - 1) // 2, rank * (rank + 1) // 2)

    beams, eigenvalues = basis(t["beam_bases"]), 2 ** (t["beam_classes"] / 2) + 2
    powers = np.mean(np.abs(x.reshape(-1, x.shape[2]) @ beams) ** 2, axis=1)
    prior = t["beam_frequencies"][index % len(t["beam_frequencies"])]
    k = np.argmax(
        np.log(prior + 1e-300) - rank * (powers / eigenvalues + np.log(eigenvalues)).sum(axis=1)
    )
    symbols.append((prior, k))

    common = x[len(x) // 2]
    for _ in range(3):
        left, _, right = np.linalg.svd(common @ adjoint(x))
        x = left @ right @ x
        common = x.mean(axis=0)
    q, r = np.linalg.qr((common @ beams[k])[:, :rank])
    x = adjoint(q * np.exp(1j * np.angle(np.diag(r)))) @ x @ beams[k]
    z = np.einsum("sf,sln->fln", basis(t["band_basis"]).conj(), x).ravel().view(float)

    classes = (t["band_classes"][:, layers] + t["beam_classes"][k][:, None]).ravel()
    lowest = min(
        trial
        for trial in range(classes.max() - 28, classes.max() + 1)
        if trial == classes.max()
        or t["class_bits"][classes[classes >= trial] - trial].sum() <= 256 * (8 * size - 4)
    )
    sent, step = classes >= lowest, 2 ** ((lowest + 12) / 4)
    means = (t["band_means"][:, layers].ravel() * 2 ** (classes / 4) / 16)[sent] / step
    rows, magnitudes = t["frequencies"][classes[sent] - lowest], np.arange(64)
    with np.errstate(divide="ignore"):
        bits = (magnitudes > 0) - np.log2(rows / 65535)

    for effort in 2 ** np.arange(3, -8, -0.125):
        wanted = effort**0.5 * z[sent] / step - means
        costs = (np.abs(wanted)[:, None] - magnitudes) ** 2 + 0.09 / effort * bits
        levels = []
        for row, magnitude, value in zip(rows, costs.argmin(axis=1), wanted, strict=True):
            levels += [(row, magnitude)] + [([32768, 32767], int(value < 0))] * bool(magnitude)
        if (body := written(symbols + levels, size)) is not None:
            return body
    return bytes(size)
