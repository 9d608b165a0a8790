"""A whole terminal of the paper's scheme: `python examples/terminal.py [URL [CELL [KEY]]]`."""

import sys

import httpx
import msgpack
import numpy as np

url, cell, key = [*sys.argv[1:], *["http://127.0.0.1:8000", "default", "none"][len(sys.argv) - 1 :]]
snr_db, rng = 0, np.random.default_rng()
http = httpx.Client(base_url=f"{url}/v1", headers={"Authorization": f"Bearer {key}"})
me = http.post(f"/cells/{cell}/terminals", json={"snr_db": snr_db}).raise_for_status().json()
http.headers["Authorization"] = f"Bearer {me['token']}"
gmm = msgpack.unpackb(http.get(f"/models/{me['model']}/gmm").content)


def array(name):
    """Read one of the download's arrays."""
    return np.frombuffer(gmm[name]["data"], gmm[name]["dtype"]).reshape(gmm[name]["shape"])


def hermitian(packed):
    """Unpack matrices with their real parts above the diagonal, and their imaginary ones below."""
    lower = np.tril(packed.mT, -1) + 1j * np.tril(packed, -1)
    return lower + lower.conj().mT + packed * np.eye(packed.shape[-1])


pilots, noise = array("pilots"), 10 ** (-snr_db / 10)
tx, rx = hermitian(array("tx_covariances")), hermitian(array("rx_covariances"))
a, U = np.linalg.eigh(pilots.T @ tx @ pilots.conj() if gmm["domain"] == "channel" else tx)
b, W = np.linalg.eigh(rx)

# A random channel stands in for the air: Y = H P + N.
H, N = (rng.normal(size=(gmm["n_rx"], size, 2)) @ [1, 1j] / 2**0.5 for size in pilots.shape)
Y = H @ pilots + noise**0.5 * N

# The log responsibility of each component (i, j), in its own eigenbases, up to a constant.
Z = W.conj().mT @ Y @ U.conj()[:, None]
D = b[:, :, None] * a[:, None, None] + noise
index = int((array("log_weights") - (abs(Z) ** 2 / D + np.log(D)).sum(axis=(2, 3))).argmax())
body = index.to_bytes(-(-gmm["bits"] // 8), "big")
http.post(f"/terminals/{me['id']}/feedback", content=body).raise_for_status()
print(f"Terminal {me['id']} sent index {index}")
