"""The channels of a network: 3GPP's dense urban one, or a file's with a `cell` axis."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from common.channels.generator import SPEEDS_KMH
from common.channels.path_loss import scaled_terminals, terminal_powers
from common.channels.uma.deployment import dense_urban
from common.errors import InvalidInputError, warn
from common.memory import check_memory
from common.parallel import parallel_map
from common.types import Complex, Real
from gmmfb.channels.dataset import Dataset, Needs, TrackGenerator, load_data
from gmmfb.channels.files import StudyReader, some_of, split_terminals, spread
from gmmfb.channels.sources import Recorded, Source
from gmmfb.channels.units import Units
from gmmfb.channels.users import (
    GeneratedNetwork,
    OwnLinks,
    RecordedNetwork,
    usual_interference_plus_noise,
)
from gmmfb.config.sweep import FILE_UNITS, Channels
from gmmfb.fitting.disk_cache import Arrays, kept, kept_path
from gmmfb.progress import silently

_SITES = 7
_NEIGHBOURS = 4
_TRAIN_TERMINALS = 4000
_SAMPLE = 100  # Terminals that show how SINRs are spread in the network.
_MEDIAN_SNR_DB = 30  # Of a file's terminals, so that interference counts more than noise.
_LIKELY_SNRS_DB = (-30, 100)
_SHORT_TRACK_SLOTS = 24
_TRIAL_TERMINALS = 400


@dataclass(frozen=True)
class _NetworkTracks(TrackGenerator):
    """Terminals of a generated network, each alone with its cell at its usual SINR."""

    network: GeneratedNetwork

    def source(self, speed: float | None, others: int = 0) -> Source:
        """Draw a sample of the downlink, or the uplink of so many `others`."""
        users = self.network.users("uplink" if others else "sample", 0)
        chosen = dict(enumerate(itertools.islice(users, others or self.count)))
        return OwnLinks(chosen, self.network.band_shape, reverse=bool(others))


def _uplink(network: GeneratedNetwork, count: int) -> Arrays:
    """Draw terminals' uplink to their own cells, each at a long-term power of 1."""
    check_memory(
        32 * count * int(np.prod(network.band_shape)),
        f"generating {count:,} terminals",
        "use fewer terminals or antennas",
    )

    def bands_of(number: int) -> list[Complex]:
        users = network.block("training", 0, number)
        return [user.uplink(0) * np.float32(user.power**-0.5) for user in users if user.uplink]

    return {"train": np.concatenate(parallel_map(bands_of, network.blocks_for(count)))[:count]}


def _generated(spec: Channels, neighbours: int, keep: Path | None) -> Dataset:
    for key in ("element_order", "slots", "eval_samples", "eval_tr38901", *FILE_UNITS):
        if getattr(spec, key) is not None:
            raise InvalidInputError(
                f"{key} is for a file's network, and this one is generated; drop it. The run's "
                "length is set by seconds and drops"
            )
    layout: dict[str, Any] = spec.layout("nr") | {"speeds": spec.speeds or SPEEDS_KMH}
    layout["subbands"] = layout["subbands"] or 1
    deployment = dense_urban(spec.sites or _SITES, layout.pop("tr38901"))
    network = GeneratedNetwork(deployment, layout, neighbours, spec.seed)
    alone = replace(network, neighbours=0)
    count = spec.train_samples or _TRAIN_TERMINALS
    train = kept(kept_path(keep, "channels", alone, count), lambda: _uplink(alone, count))["train"]
    sampled = min(_SAMPLE, count // 10 + 1)  # A small run does not wait for a large calibration.
    tracks = _NetworkTracks(spec.seed, sampled, layout, layout["speeds"], None, alone)
    sample = tracks.source(None)
    first_slot = scaled_terminals(sample.grid(1, np.arange(sampled)), sample.powers**-0.5)
    assert isinstance(sample, OwnLinks)
    network = replace(network, units=Units(median_snr_db=sample.median_snr_db))
    data = Dataset.of(train, first_slot, layout["array"], is_generated=True)
    return replace(data, scored=tracks, network=network, trial_network=network)


def _link_powers(links: Complex) -> Real:
    return terminal_powers(links.reshape(-1, *links.shape[2:])).reshape(links.shape[:2])


def _gain_db(reader: StudyReader, median_power: float) -> float:
    """Return what brings the noise of a file's links to 1, given their median terminal's power."""
    spec, found = reader.spec, reader.sets[-1]
    median_db = 10 * np.log10(median_power)
    if spec.tx_power_dbm is None or spec.noise_dbm is None:
        return (_MEDIAN_SNR_DB if spec.median_snr_db is None else spec.median_snr_db) - median_db
    if found.normalize == "sample":
        raise InvalidInputError("normalize=sample removes the path gains; drop it, or tx_power_dbm")
    gain_db = spec.tx_power_dbm - spec.noise_dbm + 10 * np.log10(found.mean_power)
    if not _LIKELY_SNRS_DB[0] < gain_db + median_db < _LIKELY_SNRS_DB[1]:
        raise InvalidInputError(
            f"tx_power_dbm and noise_dbm give the median terminal an SNR of "
            f"{gain_db + median_db:.0f} dB; give both over the whole band, for a file of path "
            "gains, or give median_snr_db in their place"
        )
    return gain_db


def _recorded(reader: StudyReader, neighbours: int) -> Dataset:
    spec, notes = reader.spec, reader.notes
    assert spec.train is not None
    if spec.sites or spec.eval_uplink or spec.train_downlink:
        raise InvalidInputError(
            "a file's network takes neither sites, eval_uplink nor train_downlink; drop them, or "
            "drop the files to generate a network"
        )
    whole: dict[str, Any] = {"all_cells": True, "slots": spec.slots}
    train = reader.read(spec.train, "H_ul", "train", **({} if spec.eval else whole))
    if spec.eval:
        reader.read(spec.eval, "H_dl", "eval", **whole)
    if reader.agreed()["eigenvectors"]:
        raise InvalidInputError("eigenvectors have no gains to make a network of; give channels")
    assert reader.sets[-1].links is not None
    links, subcarriers_per_subband = reader.sets[-1].links
    links = links[:, :, : spec.slots, :, : spec.rx]
    others = None
    if not spec.eval:
        is_scored = split_terminals(len(links), spec.seed)
        train, others, links = train[~is_scored], links[~is_scored], links[is_scored]
        notes.append(f"split at random: {len(train)} terminals to train on, {len(links)} to score")
    links = links[some_of(len(links), spec.eval_samples, spec.seed)]
    if links.shape[1] == 1:
        notes.append("the network has one base station; if the file has more, name that axis cell")
    if links.shape[2] < _SHORT_TRACK_SLOTS:
        warn(
            f"the tracks have {links.shape[2]} slot(s), and are played forth and back. Reports "
            "then age less than they would, which flatters rare and differential ones; give tracks "
            f"of at least {_SHORT_TRACK_SLOTS} slots"
        )

    median_power = float(np.median(_link_powers(links).max(axis=1)))
    gain_db = _gain_db(reader, median_power)
    # The steps that a user gives are the file's. Without them, those that are kept are usual ones.
    units = Units(median_snr_db=gain_db + 10 * np.log10(median_power))
    if spec.subcarrier_khz:
        units = units._replace(subband_khz=spec.subcarrier_khz * subcarriers_per_subband)
    if spec.slot_ms:
        steps = (spec.eval or spec.train).slot_step or 1
        units = units._replace(slot_seconds=1e-3 * spec.slot_ms * steps)

    def network_of(chosen: Complex) -> RecordedNetwork:
        chosen = chosen * np.float32(10 ** (gain_db / 20))
        return RecordedNetwork(chosen, _link_powers(chosen), neighbours, spec.seed, units)

    network = network_of(links)
    cells = network.powers.argmax(axis=1)
    usual = np.array(list(map(usual_interference_plus_noise, network.powers, cells)))
    own = scaled_terminals(network.links[np.arange(len(links)), cells], usual**-0.5)
    trial_network = None
    if others is not None:
        trial_network = network_of(others[some_of(len(others), _TRIAL_TERMINALS, spec.seed)])
    data = Dataset.of(spread(train, spec.train_samples, spec.seed), own, **reader.agreed())
    return replace(data, scored=Recorded(own), network=network, trial_network=trial_network)


def load_channels(
    spec: Channels,
    folder: Path,
    needs: Needs,
    keep: Path | None = None,
    announce: Callable[[str], None] = silently,
) -> Dataset:
    """Do what `load_data` does, for any kind of sweep."""
    if not needs.neighbours:
        return load_data(spec, folder, needs, keep, announce)
    neighbours = _NEIGHBOURS if spec.neighbours is None else spec.neighbours
    if spec.train:
        announce("Reading the network")
        return _recorded(StudyReader(spec, folder, announce), neighbours)
    announce("Generating the network's uplink")
    return _generated(spec, neighbours, keep)
