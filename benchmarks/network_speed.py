"""A network's cell-slots a second, beside those of Sionna's `sys` package, on one core.

Both have 21 cells of 32 ports, two terminals of 4 antennas in each, full buffers and 13 subbands.

- Sionna schedules one terminal in each subband, precodes from the true channel by zero forcing,
  and computes the SINRs behind all 21 cells, link adaptation and block errors. It has no pilots,
  no estimates and no reports.
- We schedule several terminals at once, and compute the same behind the 5 strongest cells, with
  retransmissions. `perfect` knows the channel. `differential-y` also estimates every terminal's
  channel in every slot, and predicts, encodes and decodes it in every 4th.
- Frozen channels are made before the clock starts. Fresh ones are summed from rays in every slot.
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from sionna import sys as system
from sionna.phy import config, mimo, ofdm
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.channel.tr38901 import PanelArray, UMa

from benchmarks.harness import NR_ARRAY, report
from common.parallel import single_threaded_blas
from gmmfb.channels.networks import load_channels
from gmmfb.channels.users import GeneratedNetwork
from gmmfb.config.study_file import parse_study
from gmmfb.config.sweep import Channels
from gmmfb.experiments.kinds import EXPERIMENTS, needs_of, resolved
from gmmfb.experiments.rows import Request
from gmmfb.simulator.traffic import FIRST_SLOT, Traffic

CELLS, TERMINALS, SUBBANDS, N_RX = 21, 2, 13, 4


class FrozenNetwork(GeneratedNetwork):
    """A network whose links stay as they are in slot 0."""

    def users(self, use, drop):
        """Yield the terminals."""

        def frozen(link):
            channel = link(0)
            return lambda slot: channel

        for user in super().users(use, drop):
            neighbours = {cell: frozen(link) for cell, link in user.neighbours.items()}
            yield replace(user, downlink=frozen(user.downlink), neighbours=neighbours)


def ours(method):
    """Return a method's cell-slots a second, on frozen and on fresh channels."""
    settings = {"kind": "network", "methods": method, "traffic": "full", "terminals": TERMINALS}
    [sweep] = parse_study(settings | {"report_period": 4}).sweeps
    data = load_channels(Channels(train_samples=1000), Path(), needs_of(sweep))
    experiment = EXPERIMENTS["network"]
    [[point]] = resolved(sweep).curves(method, ["network"], {"report_bytes", "terminals"}, set())
    row = experiment.fit(data, Request.of(experiment.point_of(point, data)))
    traffic = Traffic(0.25, None, TERMINALS)
    experiment.measure(data, [row], replace(traffic, seconds=0.01))  # Loads the compiled code.
    fresh = data.network
    frozen = FrozenNetwork(fresh.deployment, fresh.layout, fresh.neighbours, fresh.seed)
    for network in (frozen, fresh):
        started = time.process_time()
        experiment.measure(replace(data, network=network), [row], traffic)
        yield CELLS * (traffic.end - FIRST_SLOT) / (time.process_time() - started)


class SionnasNetwork:
    """The loop of a system-level simulation, from Sionna's blocks."""

    def __init__(self):
        carrier = 2e9
        panel = PanelArray(NR_ARRAY[1], NR_ARRAY[0], "dual", "cross", "38.901", carrier)
        terminal = PanelArray(1, N_RX // 2, "dual", "VH", "omni", carrier)
        model = UMa(carrier, "low", terminal, panel, "downlink")
        model.set_topology(*system.gen_hexgrid_topology(1, 1, TERMINALS, "uma", isd=200))
        grid = ofdm.ResourceGrid(1, SUBBANDS, 720e3, CELLS, TERMINALS * N_RX)
        streams = mimo.StreamManagement(np.eye(CELLS).repeat(TERMINALS, axis=0), TERMINALS * N_RX)
        self.channels = GenerateOFDMChannel(model, grid)
        self._precoding = ofdm.RZFPrecodedChannel(grid, streams)
        self._equalizer = ofdm.LMMSEPostEqualizationSINR(grid, streams)
        self._link = system.PHYAbstraction()
        self._outer_loop = system.OuterLoopLinkAdaptation(self._link, TERMINALS, batch_size=CELLS)
        self._scheduler = system.PFSchedulerSUMIMO(TERMINALS, SUBBANDS, 1, CELLS, N_RX)
        self._bits = torch.zeros(CELLS, TERMINALS)
        self._acks = -torch.ones(CELLS, TERMINALS, dtype=torch.int32)
        self._sinrs = torch.ones(CELLS, TERMINALS)

    def play(self, channels):
        """Schedule, precode, adapt and send one slot."""
        achievable = torch.log2(1 + self._sinrs)[:, None, None].expand(-1, 1, SUBBANDS, -1)
        is_scheduled = self._scheduler(self._bits, achievable)  # (cells, 1, subbands, ut, streams)
        powers = is_scheduled.flatten(3).permute(0, 3, 1, 2)[None] / N_RX
        effective = self._precoding(channels, powers, alpha=1e-14)
        sinrs = self._equalizer(effective, torch.tensor(1e-14))
        sinrs = sinrs.reshape(1, SUBBANDS, CELLS, TERMINALS, N_RX).permute(2, 0, 1, 3, 4)
        elements = is_scheduled.sum(dim=(1, 2, 4)).int()
        mcs = self._outer_loop(elements, self._acks, self._sinrs, mcs_category=1)
        bits, self._acks, effective_sinrs, *_ = self._link(mcs, sinrs, mcs_category=1)
        self._bits = bits.float()
        self._sinrs = torch.where(effective_sinrs > 0, effective_sinrs, self._sinrs)


@torch.inference_mode()
def sionnas():
    """Return Sionna's cell-slots a second, on frozen and on fresh channels."""
    config.seed = 0
    torch.set_num_threads(1)
    network = SionnasNetwork()
    frozen = network.channels(1)
    network.play(frozen)
    speeds = []
    for slots, channels in ((40, lambda: frozen), (3, lambda: network.channels(1))):
        started = time.process_time()
        for _ in range(slots):
            network.play(channels())
        speeds.append(CELLS * slots / (time.process_time() - started))
    return speeds


@single_threaded_blas()
def run():
    """Measure both."""
    theirs = sionnas()
    for method in ("perfect", "differential-y"):
        for kind, speed, their_speed in zip(("frozen", "fresh"), ours(method), theirs, strict=True):
            detail = f"{speed:.0f} against {their_speed:.3g} cell-slots a second"
            report(
                f"{method} on {kind} channels: times Sionna's speed", speed / their_speed, detail
            )
