"""Run a fleet in one of two ways: in step with its cell's slots, or as a load by the clock."""

import secrets
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from common import unit_power
from common.channels.grids import bands_of
from common.errors import InvalidInputError
from common.protocol.messages import MOST_CANDIDATES
from common.types import Complex
from gmmfb.channels.files import tracks_for_cells
from gmmfb.channels.scene import Scene
from gmmfb.channels.sources import Recorded, Source
from gmmfb.config.settings import Point
from gmmfb.config.sweep import ChannelFile, Channels
from gmmfb.console import note, progress_bar, warning
from gmmfb.experiments.cell import ScheduledCell
from gmmfb.fleet import channels
from gmmfb.fleet.slots import scheduled
from gmmfb.fleet.stepping import Played, Steps, run_in_step
from gmmfb.fleet.summary import SCORED_REPORTS, summarise
from gmmfb.fleet.target import Target
from mt_client import Operator
from mt_client.fleet import Plan, run_fleet

_LONG_TRACK_SLOTS = 24  # Of a load's generated tracks, if reports depend on earlier slots.
_LONGEST_PERIOD = 64
_KEPT_UP = 0.95  # The share of the asked rate below which a fleet says that it fell behind.


@dataclass(frozen=True)
class Asked:
    """The flags of `gmmfb fleet` that its `Plan` does not hold. None stands for one not given."""

    source: ChannelFile | None
    channels: Channels
    sector: tuple[float, float]
    snr_db: str | None
    median_snr_db: float | None
    rate: float | None
    schedule_rate: float
    report_period: int | None
    delay: int | None
    warm_up: int | None
    caution: float


def _point(target: Target, plan: Plan, asked: Asked) -> Point:
    """Return the settings under which `simulate` plays the same slots."""
    return Point(
        "fleet",
        terminals=plan.terminals,
        link=target.description.link if target.description else "shannon",
        report_period=asked.report_period or max(round(asked.schedule_rate / plan.rate), 1),
        delay=plan.predict if asked.delay is None else asked.delay,
        predict=bool(plan.predict),
        warm_up=asked.warm_up or 0,
        pilot_period=plan.pilot_period,
    )


def _why_not_in_step(target: Target, plan: Plan, asked: Asked, grid: Complex | None) -> str | None:
    """Return what keeps a fleet with a schedule from running the simulator's loop."""
    point = _point(target, plan, asked)
    slots = asked.channels.slots if grid is None else grid.shape[1]
    has_tracks = channels.generates_tracks(target, asked.channels) if grid is None else slots != 1
    periods = asked.schedule_rate / plan.rate
    is_whole_period = asked.report_period or abs(periods - round(periods)) < 0.01 * periods
    reasons = {
        "the channels have no slots": not (has_tracks or asked.channels.eval_samples),
        "the tracks are too short for the period and the delay": (slots or np.inf)
        < point.fewest_slots,
        "there are fewer tracks than terminals": grid is not None and len(grid) < plan.terminals,
        "--rate does not divide --schedule-rate": not is_whole_period,
        f"reports are over {_LONGEST_PERIOD} slots apart": point.report_period > _LONGEST_PERIOD,
        f"there are over {MOST_CANDIDATES} terminals": plan.terminals > MOST_CANDIDATES,
        "of --lifetime": plan.lifetime is not None,
        "of --processes": plan.processes > 1,
        "it has no operator's token": target.description is None,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _scene(target: Target, plan: Plan, asked: Asked, grid: Complex | None) -> Scene:
    """Place the tracks of a fleet that keeps step."""
    seed = secrets.randbits(32) if plan.seed is None else plan.seed
    count = asked.channels.eval_samples
    if count and count < plan.terminals:
        raise InvalidInputError(f"{count} tracks fill no cell of {plan.terminals}; raise --tracks")
    tracks: Source
    if grid is None:
        tracks = channels.generated_tracks(
            target, asked.channels, asked.sector, seed, plan.terminals
        )
    else:
        tracks = Recorded(unit_power(grid[tracks_for_cells(grid, count, seed, notes=[])]))
    choices, of_median = channels.snr_choices_for(
        target, tracks.powers, asked.snr_db, asked.median_snr_db
    )
    scene = Scene.of(tracks, choices[0], of_median, seed)
    # Each terminal draws one of the SNRs, which changes its noise and not its channel.
    offsets_db = np.random.default_rng(seed).choice(choices, tracks.terminals) - choices[0]
    return replace(scene, noise_offsets_db=offsets_db)


def _slot_figures(played: Played, link: str) -> dict[str, Any]:
    """Sum up the scheduled slots. Rates are in bit/s/Hz, and mean what they do in `simulate`."""
    sums = played.sums
    scored = played.scored or None
    figures = {
        "served": played.served,
        "per_second": played.slots / max(*played.tally.seconds, 1e-9),
        "expected_sum_rate": scored and sums["expected"] / scored,
        "cell_rate": scored and sums["shannon"] / scored,
    }
    if link == "nr":
        figures["cell_throughput"] = scored and sums["throughput"] / scored
        figures["block_errors"] = sums["lost_blocks"] / sums["blocks"] if sums["blocks"] else None
    return figures


def _in_step(
    operator: Operator, target: Target, plan: Plan, asked: Asked, grid: Complex | None
) -> tuple[dict[str, Any], list[str]]:
    point = _point(target, plan, asked)
    scene = _scene(target, plan, asked, grid)
    once = asked.channels.eval_samples is not None
    steps = Steps(
        scene,
        ScheduledCell().timing(point, scene.source.slots),
        asked.schedule_rate,
        asked.caution,
        once,
    )
    rate = asked.schedule_rate / point.report_period
    plan = replace(
        plan,
        snr_db=(scene.snr_db,),
        report_period=point.report_period,
        read_back=min(1, SCORED_REPORTS / (plan.terminals * rate * plan.duration)),
    )
    with progress_bar(f"{plan.terminals} terminals") as progress:
        played = run_in_step(plan, steps, progress)

    first_slot = scene.source.grid(1, np.arange(plan.terminals))
    summary = summarise(operator, target, plan, first_slot, np.array(played.bands), played.tally)
    summary["slots"] = figures = _slot_figures(played, point.link)
    doubts = list(played.tally.warnings)
    if asked.rate and abs(asked.rate - rate) > 0.01 * rate:
        doubts.append(f"--report-period makes it {rate:g} reports a second; drop --rate")
    if figures["per_second"] < _KEPT_UP * steps.rate and not played.tally.was_stopped:
        doubts.append(
            f"the fleet fell behind: it played {figures['per_second']:.3g} slots a second, and "
            f"{steps.rate:g} were asked for; lower --schedule-rate or --terminals"
        )
    if once and not played.is_whole:
        doubts.append("the run ended before all --tracks were played; raise --duration")
    return summary, doubts


def _as_load(
    operator: Operator, target: Target, plan: Plan, asked: Asked, grid: Complex | None
) -> tuple[dict[str, Any], list[str]]:
    doubts = []
    if asked.warm_up or asked.channels.eval_samples:
        doubts.append(
            "--warm-up and --tracks do nothing unless the fleet keeps step with a schedule"
        )
    has_past = plan.differential or plan.predict
    if grid is None:
        wanted = asked.channels
        if (has_past or plan.report_period > 1) and not wanted.slots:
            wanted = wanted.model_copy(
                update={"slots": max(_LONG_TRACK_SLOTS, 3 * plan.report_period)}
            )
        grid = channels.generated_grid(target, wanted, asked.sector, plan.seed)
    if has_past and grid.shape[1] <= max(plan.predict, plan.report_period):
        doubts.append(
            f"the channels have {grid.shape[1]} slot(s), so a terminal's earlier reports say "
            "nothing of its next; give a file with a time axis, or more --slots"
        )
    grid, snrs_db, own_gains_db = channels.place_terminals(
        target, grid, asked.snr_db, asked.median_snr_db
    )
    read_back = min(1, SCORED_REPORTS / (plan.terminals * plan.rate * plan.duration))
    plan = replace(plan, snr_db=snrs_db, own_gains_db=own_gains_db, read_back=read_back)
    settings = {"delay": asked.delay or 0, "caution": asked.caution}
    with (
        progress_bar(f"{plan.terminals} terminals") as progress,
        scheduled(operator, plan.cell, asked.schedule_rate, **settings) as served,
    ):
        tally = run_fleet(plan, grid, progress)
    tally.errors += served.errors
    summary = summarise(operator, target, plan, grid, bands_of(grid), tally)
    if asked.schedule_rate:
        mean_rate = served.summed_rate / served.served if served.served else None
        summary["slots"] = {"served": served.served, "expected_sum_rate": mean_rate}
        if served.asked < _KEPT_UP * asked.schedule_rate * summary["seconds"] - 1:
            doubts.append(
                f"the schedule fell behind, with {served.asked} slots; lower --schedule-rate"
            )
    if tally.unsent:
        doubts.append(
            f"the fleet fell behind: {tally.unsent:,} reports were still due when the time was up; "
            "lower --rate or --terminals, or add --processes"
        )
    return summary, [*doubts, *tally.warnings]


def run_and_summarise(
    operator: Operator, target: Target, plan: Plan, asked: Asked
) -> dict[str, Any]:
    """Get the channels, run the fleet, show its warnings, and return its summary."""
    grid = channels.file_grid(target, asked.source, asked.channels) if asked.source else None
    doubts = channels.doubts_about(target, asked.source, grid)
    for doubt in doubts:
        warning(doubt)
    run = _as_load
    if asked.schedule_rate and (reason := _why_not_in_step(target, plan, asked, grid)):
        note(f"The fleet does not follow the slots or measure a throughput, because {reason}.")
    elif asked.schedule_rate:
        run = _in_step
    summary, more_doubts = run(operator, target, plan, asked, grid)
    for doubt in more_doubts:
        warning(doubt)
    summary["channels"] = str(asked.source.file if asked.source else "generated")
    return summary | {"warnings": doubts + more_doubts}
