"""A network's channels beside those of Sionna's UMa model: their speed and their statistics.

Both make all 21 links of the same terminals. Sionna has no sub-arrays, so each port is one element.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.stats import ks_2samp
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel
from sionna.phy.channel.tr38901 import PanelArray, UMa

from benchmarks.harness import NR_ARRAY, report, timed
from common.channels.generator import SLOT_SECONDS, subband_offsets
from common.channels.network import draw_network_terminals
from common.channels.uma.coefficients import SubArray
from common.channels.uma.deployment import BORESIGHTS, dense_urban, place_terminals
from common.channels.uma.layout import BS_HEIGHT
from common.mimo.rates import channel_gains

# Below 6 GHz, Sionna takes the standard's older loss for buildings, which is 11 dB more.
DEPLOYMENT = replace(
    dense_urban(7), carrier_ghz=6.0, snr_db=0, sub_array=SubArray(), high_loss_share=0
)
CELLS = 3 * DEPLOYMENT.sites
TERMINALS, BATCH = 240, 4
SLOTS, SUBBANDS, N_RX = 10, 13, 4
SPEEDS_KMH = (3, 30)


def ours(seed):
    """Make a batch of links: (terminals, cells, slots, subbands, n_rx, n_tx)."""
    layout = {"array": NR_ARRAY, "n_rx": N_RX, "subbands": SUBBANDS, "speeds": SPEEDS_KMH}
    rng = np.random.default_rng(seed)
    terminals = draw_network_terminals(DEPLOYMENT, BATCH, rng, neighbours=CELLS - 1, **layout)
    links = [[one.downlinks[cell] for cell in range(CELLS)] for one in terminals]
    return np.array([[list(map(link, range(SLOTS))) for link in of_one] for of_one in links])


def topology(seed):
    """Return the terminals that `ours` places with this seed, as Sionna takes them."""
    rng = np.random.default_rng(seed)
    placed = place_terminals(DEPLOYMENT, BATCH, rng)
    of_terminals = placed.links[np.arange(BATCH) * DEPLOYMENT.sites]

    def in_space(positions, height):
        return np.stack(np.broadcast_arrays(positions.real, positions.imag, height), axis=-1)

    def facing(degrees):
        return np.radians(degrees)[:, None] * [1, 0, 0]

    nearest_copies = placed.positions[:, None] - DEPLOYMENT.offsets(placed.positions)
    speeds = np.where(of_terminals.indoor, *SPEEDS_KMH) / 3.6
    values = {
        "ut_loc": in_space(placed.positions, of_terminals.height),
        "bs_loc": in_space(DEPLOYMENT.site_positions.repeat(3), BS_HEIGHT),
        "ut_orientations": facing(of_terminals.heading),
        "bs_orientations": facing(np.tile(BORESIGHTS, DEPLOYMENT.sites)),
        "ut_velocities": in_space(speeds * np.exp(2j * np.pi * rng.random(BATCH)), 0),
        "bs_virtual_loc": in_space(nearest_copies.T.repeat(3, axis=0), BS_HEIGHT),
    }
    tensors = {name: torch.tensor(one[None], dtype=torch.float32) for name, one in values.items()}
    return tensors | {"in_state": torch.tensor(of_terminals.indoor[None]), "los": "random"}


def sionnas_model():
    """Set up UMa with our arrays, and our release of TR 38.901."""
    carrier = DEPLOYMENT.carrier_ghz * 1e9
    panel = PanelArray(NR_ARRAY[1], NR_ARRAY[0], "dual", "cross", "38.901", carrier)
    terminal = PanelArray(1, N_RX // 2, "dual", "VH", "omni", carrier)
    return UMa(carrier, "low", terminal, panel, "downlink", spec_version="16.1")


def sionnas(model, seed):
    """Make what `ours` does."""
    model.set_topology(**topology(seed))
    frequencies = torch.tensor(subband_offsets(SUBBANDS), dtype=torch.float32)
    with torch.inference_mode():
        links = cir_to_ofdm_channel(frequencies, *model(SLOTS, 1 / SLOT_SECONDS))
    return links[0].permute(0, 2, 4, 5, 1, 3).numpy()


def statistics(links):
    """Describe each terminal by its strongest cell's channel, and by the other cells' power."""
    links = links.astype(complex)
    powers = (np.abs(links) ** 2).mean(axis=(2, 3, 4, 5))
    strongest = powers.max(axis=1)
    own = links[np.arange(len(links)), powers.argmax(axis=1)]
    gains = channel_gains(own)
    unit = own / np.linalg.norm(own, axis=(3, 4), keepdims=True)

    def likeness(first, second):
        return np.abs((first.conj() * second).sum(axis=(3, 4))).mean(axis=(1, 2))

    return {
        "coupling loss, dB": -10 * np.log10(strongest),
        "geometry, dB": 10 * np.log10(strongest / (powers.sum(axis=1) - strongest)),
        "power in the first layer": (gains[..., 0] / gains.sum(axis=-1)).mean(axis=(1, 2)),
        "likeness of next subbands": likeness(unit[:, :, 1:], unit[:, :, :-1]),
        "likeness 4 slots apart": likeness(unit[:, 4:], unit[:, :-4]),
    }


def run():
    """Make batches in turns, since a shared machine's speed drifts."""
    config.seed = 0
    model = sionnas_model()
    makers = {"ours": ours, "Sionna": lambda seed: sionnas(model, seed)}
    seconds = {name: [] for name in makers}
    described = {name: [] for name in makers}
    for seed in range(TERMINALS // BATCH):
        for name, make in makers.items():
            taken, links = timed(lambda make=make, seed=seed: make(seed))
            seconds[name].append(taken)
            described[name].append(statistics(links))

    our_seconds, their_seconds = (np.median(taken) for taken in seconds.values())
    detail = f"{our_seconds:.3f} s against {their_seconds:.2f} s for {BATCH * CELLS} links"
    report("Times as fast as Sionna", their_seconds / our_seconds, detail, at_least=5)
    for name in described["ours"][0]:
        sets = [np.concatenate([batch[name] for batch in one]) for one in described.values()]
        quantiles = (np.percentile(one, [10, 50, 90]).round(2).tolist() for one in sets)
        detail = "{} against {}".format(*quantiles)
        # The largest gap between the two distributions. Chance alone gives up to 0.15 here.
        report(f"Gap in {name}", ks_2samp(*sets).statistic, detail, at_most=0.15)
