"""The command that runs many terminals."""

from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from gmmfb.commands import options


def _print_summary(summary: dict[str, Any]) -> None:
    from gmmfb.console import print_table

    rows = []
    for name, value in (pair for pair in summary.items() if pair[0] != "warnings"):
        parts = value if isinstance(value, dict) else {"": value}
        for part, figure in parts.items():
            digits = 1 if isinstance(figure, float) and figure > 10 else 3
            shown = round(figure, digits) if isinstance(figure, float) else figure
            text = "-" if shown is None else shown if isinstance(shown, str) else f"{shown:,}"
            rows.append((f"{name} {part}".replace("_", " "), text))
    print_table(None, rows)


def fleet(
    url: options.Url = options.LOCAL_URL,
    cell: Annotated[str, Option(envvar="GMMFB_CELL")] = "default",
    terminals: Annotated[int, Option(min=1, envvar="GMMFB_FLEET_TERMINALS")] = 100,
    rate: Annotated[float, Option(min=1e-6, help="Reports a second of each terminal.")] = 1.0,
    duration: Annotated[
        float, Option(min=0.01, max=1e7, envvar="GMMFB_FLEET_DURATION", help="Seconds.")
    ] = 10.0,
    lifetime: Annotated[
        float | None, Option(min=0.01, help="Mean seconds until a terminal gives way to a new one.")
    ] = None,
    snr_db: Annotated[str | None, Option(help="5, 0,10,20 or 0:20. Default: the model's.")] = None,
    processes: Annotated[int, Option(min=1)] = 1,
    connections: Annotated[int, Option(min=1, help="Per process.")] = 2,
    channels: Annotated[Path | None, Option(help="Downlink channels; default: generated.")] = None,
    variable: options.Variable = None,
    axes: options.Axes = None,
    normalize: options.Normalize = "dataset",
    layout: options.Layout = None,
    scenario: options.Scenario = None,
    array: options.Array = None,
    element_order: options.ElementOrder = None,
    subbands: options.Subbands = None,
    slots: options.Slots = None,
    speeds: options.Speeds = None,
    report_bytes: options.ReportBytes = None,
    report_gain: Annotated[
        bool, Option("--report-gain", help="Also send gains, for the scheduler.")
    ] = False,
    sector: Annotated[
        tuple[float, float], Option(help="Azimuths of generated terminals, in degrees.")
    ] = (-60.0, 60.0),
    attach_key: Annotated[
        str | None, Option(envvar="GMMFB_ATTACH_KEY", help="Enough to run, but not to score.")
    ] = None,
    wait: Annotated[float, Option(min=0, help="Seconds to wait for the cell to exist.")] = 0,
    stay: Annotated[bool, Option("--stay", help="Leave the terminals attached.")] = False,
    seed: Annotated[int | None, Option(min=0, help="Default: a new one each run.")] = None,
    out: Annotated[Path | None, Option(help="Also write the summary to this JSON file.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Run many terminals against a base station. Exits with 1 if any report failed."""
    import json

    from common import InvalidInputError
    from gmmfb import fleet as job
    from gmmfb.console import print_json, progress_bar, warning
    from gmmfb.study.spec import Channels, Source
    from mt_client import Operator
    from mt_client.fleet import Plan, run_fleet

    if out and not out.parent.is_dir():
        raise InvalidInputError(f"there is no folder {out.parent}; create it, or change --out")
    reading = {"file": channels, "variable": variable, "axes": axes, "normalize": normalize}
    source = Source.model_validate(reading | {"layout": layout}) if channels else None
    sizes = {"scenario": scenario, "array": array, "subbands": subbands, "slots": slots}
    wanted = Channels.model_validate(
        sizes | {"element_order": element_order, "speeds": options.numbers("--speeds", speeds)}
    )
    with Operator(url, retry_seconds=max(wait, 2)) as operator:
        target = job.find_cell(operator, url, cell, attach_key, wait)
        plan = Plan(
            url=url,
            cell=cell,
            attach_key=target.attach_key,
            terminals=terminals,
            snr_db=job.snr_choices(snr_db, target),
            rate=rate,
            duration=duration,
            lifetime=lifetime,
            read_back=min(1, job.SCORED_REPORTS / (terminals * rate * duration)),
            stay=stay,
            processes=processes,
            connections=connections,
            seed=seed,
            report_bytes=report_bytes,
            report_gain=report_gain,
        )
        pool, doubts = job.fleet_channels(target, source, wanted, sector, seed)
        for doubt in doubts:
            warning(doubt)
        with progress_bar(f"{terminals} terminals") as progress:
            tally = run_fleet(plan, pool, progress)
        summary = job.summarise(operator, target, plan, pool, tally)
        summary |= {
            "channels": str(channels or "generated"),
            "warnings": [*doubts, *tally.warnings],
        }
    for doubt in tally.warnings:
        warning(doubt)
    (print_json if as_json else _print_summary)(summary)
    if out:
        out.write_text(json.dumps(summary, indent=2) + "\n")
    if summary["errors"]:
        raise Exit(1)
