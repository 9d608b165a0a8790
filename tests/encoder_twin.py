"""An encoder of refined reports, step by step in plain NumPy. `docs/protocol.md` has the format.

The product's encoder gains a little more. It tries the four best components, rotates the stack
towards what was decoded, and quantises again. In format 2 it also tries several ranks, and sends
the one whose decoded precoders give the most throughput on its channel estimate.
"""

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
    # Round up to `size` bytes. The code fits if that stays within the last interval.
    spare = 256 ** max(bytes_read - size, 0)
    number = -(-low // spare)
    if number * spare >= low + width:
        return None
    return (number * 256 ** max(size - bytes_read, 0)).to_bytes(size, "big")


def encode(download, index, size, band, exponent, rank):
    """The `size` bytes after the index, with layers weighted by singular values to `exponent`.

    The exponent is 1 for a `multi-user` refinement, and 0.5 for a `single-user` one of format 2.
    In format 1 the latter's best weights are s sqrt(p / (s^2 + rank noise)), for singular values s
    and the water-filling powers p of these layers, with a sum of 1.
    """
    t = tables_of(download)
    # 1. The stack x, (subbands, rank, n_tx): the weighted strongest beams, at a mean power of 1.
    _, values, vectors = np.linalg.svd(band, full_matrices=False)
    x = values[:, :rank, None] ** exponent * vectors[:, :rank]
    x /= np.sqrt(np.mean(np.abs(x) ** 2))

    # 2. In format 2, turn the strongest direction to the boresight.
    symbols, layers = [], slice(None)
    if "rank_frequencies" in t:
        steering = np.exp(2j * np.pi * t["steering_phases"] / 256)
        direction = (np.abs(x @ adjoint(steering)) ** 2).sum(axis=(0, 1)).argmax()
        x = x * steering[direction].conj()
        by_index = t["steering_frequencies"]
        symbols = [(t["rank_frequencies"], rank - 1), (by_index[index % len(by_index)], direction)]
        layers = slice(rank * (rank - 1) // 2, rank * (rank + 1) // 2)

    # 3. The likeliest component. The floor of 2 stands for all that is too weak to be sent.
    beams, eigenvalues = basis(t["beam_bases"]), 2 ** (t["beam_classes"] / 2) + 2
    powers = np.mean(np.abs(x.reshape(-1, x.shape[2]) @ beams) ** 2, axis=1)
    prior = t["beam_frequencies"][index % len(t["beam_frequencies"])]
    k = np.argmax(
        np.log(prior + 1e-300) - rank * (powers / eigenvalues + np.log(eigenvalues)).sum(axis=1)
    )
    symbols.append((prior, k))

    # 4. Rotate each subband's layers towards the mean of all. Then rotate all alike, so that the
    # mean's first coefficients are triangular, with a positive diagonal.
    common = x[len(x) // 2]
    for _ in range(3):
        left, _, right = np.linalg.svd(common @ adjoint(x))
        x = left @ right @ x
        common = x.mean(axis=0)
    q, r = np.linalg.qr((common @ beams[k])[:, :rank])
    x = adjoint(q * np.exp(1j * np.angle(np.diag(r)))) @ x @ beams[k]
    z = np.einsum("sf,sln->fln", basis(t["band_basis"]).conj(), x).ravel().view(float)

    # 5. Find the coefficients that are sent, and their step, as the decoder does.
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

    # 6. Quantise for the least error plus a price for bits, with the largest effort that fits. The
    # effort scales the stack, which does not matter to a precoder, so it is not sent.
    for effort in 2 ** np.arange(3, -8, -0.125):
        wanted = effort**0.5 * z[sent] / step - means
        costs = (np.abs(wanted)[:, None] - magnitudes) ** 2 + 0.09 / effort * bits
        levels = []
        for row, magnitude, value in zip(rows, costs.argmin(axis=1), wanted, strict=True):
            levels += [(row, magnitude)] + [([32768, 32767], int(value < 0))] * bool(magnitude)
        if (body := written(symbols + levels, size)) is not None:
            return body
    return bytes(size)
