"""Terminals of the uplink, on which a base station may learn and choose. None of them is scored."""

from dataclasses import replace

import numpy as np

from common.channels.grids import evenly_spaced
from common.types import Integers
from gmmfb.channels.dataset import Dataset, TrackGenerator
from gmmfb.channels.scene import Scene
from gmmfb.channels.sources import UPLINK_SLOTS, Recorded, SetInMotion, Source
from gmmfb.config.settings import Point
from gmmfb.rng import stream


def uplink_scene(
    data: Dataset, point: Point, scored: Scene, count: int, slots: int, with_uplink: bool = False
) -> Scene:
    """Return up to `count` other terminals than the `scored`, as near, far and fast as those.

    Their tracks have at least so many `slots`. `with_uplink` asks for their other link too.
    """
    source: Source
    if isinstance(data.scored, TrackGenerator):
        source = data.source(point.speed, others=count)
    else:
        grid = data.train if scored.own_snrs_db is None else data.uplink()
        grid = grid[evenly_spaced(len(grid), min(count, len(grid)))]
        if grid.shape[1] >= slots and not with_uplink:
            source = Recorded(grid)
        else:  # The scored terminals give only their speeds, which a base station would know too.
            source = SetInMotion(grid[:, 0], scored.source, stream(point.seed, "motion"))
    scene = Scene(source, point.snr_db, seed=point.seed, name="uplink")
    if scored.own_snrs_db is None:
        return scene
    scale = float(np.median(scored.powers) / np.median(source.powers)) ** 0.5
    return replace(scene, scale=scale).near_and_far()


def held_whole(scene: Scene, slots: int, terminals: Integers, with_uplink: bool) -> Scene:
    """Compute the start of some terminals' tracks once, since it will be played several times."""
    source = scene.source
    uplink = None
    if with_uplink:
        past = range(1 - UPLINK_SLOTS, slots)
        uplink = np.array([[source.uplink_at(slot, one) for slot in past] for one in terminals])
    own_snrs_db = None if scene.own_snrs_db is None else scene.own_snrs_db[terminals]
    return replace(
        scene,
        source=Recorded(source.grid(slots, terminals), uplink),
        own_snrs_db=own_snrs_db,
        name=f"{scene.name} from {terminals[0]}",
    )
