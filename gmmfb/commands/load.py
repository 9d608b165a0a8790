"""The command that runs many terminals."""

from pathlib import Path
from typing import Annotated, Any

from typer import Context, Exit, Option

from gmmfb.commands import options
from gmmfb.commands.channel_flags import READING_FLAGS, file_from
from gmmfb.commands.flag_groups import with_flags


def _as_text(figure: object) -> str:
    if figure is None:
        return "-"
    if isinstance(figure, str):
        return figure
    if isinstance(figure, float):
        figure = round(figure, 1 if figure > 10 else 3)
    return f"{figure:,}"


def _print_summary(summary: dict[str, Any], with_overhead: bool) -> None:
    """Print one row for each figure, also for those in a group such as the latencies."""
    from gmmfb.console import print_table

    rows = []
    for name, value in summary.items():
        if name == "warnings" or (name == "overhead" and not with_overhead):
            continue
        group = value if isinstance(value, dict) else {"": value}
        for part, figure in group.items():
            words = " (delivered)" if part == "cell_throughput" else ""
            rows.append((f"{name} {part}{words}".replace("_", " "), _as_text(figure)))
    print_table(None, rows)


def _warn_of_unused(context: Context) -> None:
    given = context.params
    if given["channels"]:
        options.warn_if_given(
            context, ("sector", "speeds", "scenario", "tr38901"), "with --channels"
        )
    else:
        reading = [one.name for one in READING_FLAGS]
        options.warn_if_given(context, reading, "without --channels FILE")
    if not given["schedule_rate"]:
        options.warn_if_given(context, ("delay", "caution"), "without --schedule-rate")


@with_flags(READING_FLAGS)
def fleet(
    context: Context,
    url: options.Url = options.LOCAL_URL,
    cell: options.Cell = "default",
    terminals: Annotated[
        int, Option(min=1, envvar="GMMFB_FLEET_TERMINALS", help="How many terminals to run.")
    ] = 100,
    rate: Annotated[
        float | None, Option(min=1e-6, help="Reports a second of each terminal. Default: 1.")
    ] = None,
    duration: Annotated[
        float, Option(min=0.01, max=1e7, envvar="GMMFB_FLEET_DURATION", help="Seconds to run.")
    ] = 10.0,
    lifetime: Annotated[
        float | None, Option(min=0.01, help="Mean seconds until a terminal gives way to a new one.")
    ] = None,
    snr_db: Annotated[
        str | None,
        Option(help="The terminals' SNRs in dB: 5, or 0,10,20, or 0:20. Default: the model's."),
    ] = None,
    median_snr_db: options.MedianSnr = None,
    processes: Annotated[int, Option(min=1, help="Processes that share the terminals.")] = 1,
    connections: Annotated[int, Option(min=1, help="Connections in each process.")] = 2,
    channels: Annotated[Path | None, Option(help="Downlink channels; default: generated.")] = None,
    scenario: options.Scenario = None,
    tr38901: options.Tr38901 = None,
    array: options.Array = None,
    element_order: options.ElementOrder = None,
    subbands: options.Subbands = None,
    slots: options.Slots = None,
    speeds: options.Speeds = None,
    report_bytes: options.ReportBytes = None,
    report_gain: Annotated[
        bool, Option("--report-gain", help="Also send gains, for the scheduler.")
    ] = False,
    differential: options.Differential = False,
    predict: Annotated[
        int,
        Option(min=0, help="Predict for a report that is first used so many slots later."),
    ] = 0,
    schedule_rate: Annotated[
        float, Option(min=0, help="Also ask for so many slots a second. It needs the token.")
    ] = 0,
    report_period: Annotated[
        int | None, Option(min=1, help="Observe every slot, and report in one of so many.")
    ] = None,
    pilot_period: Annotated[
        int,
        Option(min=1, help="Observe only in one of so many slots, which has a burst of pilots."),
    ] = 1,
    pilot_density: Annotated[float, Option(help="1, or 0.5 for pilots of half the energy.")] = 1.0,
    combining: Annotated[
        bool, Option("--combining", help="Report the channel behind the receiver's combiner.")
    ] = False,
    delay: Annotated[
        int | None, Option(min=0, help="Slots from a report to its use. Default: --predict.")
    ] = None,
    warm_up: options.WarmUp = None,
    caution: Annotated[
        float, Option(min=1e-3, max=1000, help="The scheduler's; more serves fewer at once.")
    ] = 1.0,
    tracks: Annotated[
        int | None,
        Option(min=1, help="With a schedule: play so many tracks, a cell at a time, and stop."),
    ] = None,
    overhead: Annotated[
        bool, Option("--overhead", help="Also print what a report costs, beside NR's.")
    ] = False,
    sector: Annotated[
        tuple[float, float], Option(help="Azimuths of generated terminals, in degrees.")
    ] = (-60.0, 60.0),
    attach_key: Annotated[
        str | None,
        Option(
            envvar="GMMFB_ATTACH_KEY",
            help="The cell's key, in place of the operator's token. Reports are then not scored.",
        ),
    ] = None,
    wait: Annotated[float, Option(min=0, help="Seconds to wait for the cell to exist.")] = 0,
    stay: Annotated[bool, Option("--stay", help="Leave the terminals attached.")] = False,
    seed: Annotated[
        int | None, Option(min=0, help="For channels and noise; default: a new one each run.")
    ] = None,
    out: Annotated[Path | None, Option(help="Also write the summary to this JSON file.")] = None,
    as_json: options.AsJson = False,
    **flags: Any,
) -> None:
    """Run many terminals against a base station. Exits with 1 if any report failed."""
    import json

    from common import InvalidInputError
    from gmmfb.config.study_file import parse_channels
    from gmmfb.console import print_json
    from gmmfb.fleet.running import Asked, run_and_summarise
    from gmmfb.fleet.target import find_cell
    from mt_client import Operator
    from mt_client.fleet import Plan
    from mt_client.reporter import Cadence

    if out and not out.parent.is_dir():
        raise InvalidInputError(f"there is no folder {out.parent}; create it, or change --out")
    if (differential or predict or combining) and report_bytes is None:
        raise InvalidInputError(
            "--differential, --predict and --combining are for reports that are longer than the "
            "index; add --report-bytes 14"
        )
    _warn_of_unused(context)
    if pilot_period > 1:
        report_period = Cadence.of(report_period or 1, 0, pilot_period).period
    source = file_from(channels, flags) if channels else None
    wanted = parse_channels(
        {
            "scenario": scenario,
            "tr38901": tr38901,
            "array": array,
            "element_order": element_order,
            "subbands": subbands,
            "slots": slots,
            "eval_samples": tracks,
            "speeds": options.numbers("--speeds", speeds),
        }
    )
    with Operator(url, retry_seconds=max(wait, 2)) as operator:
        target = find_cell(operator, url, cell, attach_key, wait)
        plan = Plan(
            url=url,
            cell=cell,
            attach_key=target.attach_key,
            terminals=terminals,
            snr_db=(),
            rate=rate or 1.0,
            duration=duration,
            lifetime=lifetime,
            stay=stay,
            processes=processes,
            connections=connections,
            seed=seed,
            report_bytes=report_bytes,
            report_gain=report_gain,
            differential=differential,
            predict=predict,
            report_period=report_period or 1,
            pilot_period=pilot_period,
            pilot_density=pilot_density,
            combining=combining,
        )
        asked = Asked(
            source=source,
            channels=wanted,
            sector=sector,
            snr_db=snr_db,
            median_snr_db=median_snr_db,
            rate=rate,
            schedule_rate=schedule_rate,
            report_period=report_period,
            delay=delay,
            warm_up=warm_up,
            caution=caution,
        )
        summary = run_and_summarise(operator, target, plan, asked)

    if as_json:
        print_json(summary)
    else:
        _print_summary(summary, overhead)
    if out:
        out.write_text(json.dumps(summary, indent=2) + "\n")
    if summary["errors"]:
        raise Exit(1)
