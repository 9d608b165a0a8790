"""The command that scores a saved model."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gmmfb.commands import options
from gmmfb.commands.channel_flags import AXES_HELP, READING_FLAGS, VARIABLE_HELP, file_from
from gmmfb.commands.flag_groups import with_flags


@with_flags(READING_FLAGS)
def score(
    model: Annotated[Path, Argument(help="A saved model, as from `fit --out`.")],
    eval_file: Annotated[Path, Option("--eval", help="Downlink channels of other terminals.")],
    snr_db: Annotated[
        float | None,
        Option(help="The SNR of a channel of mean power, in dB; default: the model's."),
    ] = None,
    median_snr_db: options.MedianSnr = None,
    report_bytes: options.ReportBytes = None,
    differential: options.Differential = False,
    warm_up: options.WarmUp = None,
    variable: Annotated[
        str | None, Option("--variable", "--eval-variable", help=VARIABLE_HELP)
    ] = None,
    axes: Annotated[str | None, Option("--axes", "--eval-axes", help=AXES_HELP)] = None,
    subbands: options.Subbands = None,
    seed: options.Seed = 0,
    as_json: options.AsJson = False,
    **flags: Any,
) -> None:
    """Score a saved model on downlink channels, without a base station."""
    from gmmfb.channels.files import read_source
    from gmmfb.console import note, print_comparison, print_json, watched
    from gmmfb.offline import load_model
    from gmmfb.saved import score_model

    fitted = load_model(model)
    notes: list[str] = []
    source = file_from(eval_file, flags | {"variable": variable, "axes": axes})
    antennas = fitted.description.model_dump(include={"array", "element_order"})
    found = read_source(source, "H_dl", notes, subbands=subbands, **antennas)
    settings = {
        "snr_db": snr_db,
        "median_snr_db": median_snr_db,
        "report_bytes": report_bytes,
        "warm_up": warm_up,
        "seeds": seed,
    }
    note("\n".join(notes))
    with watched("Scoring") as watch:
        results = score_model(fitted, found, differential, settings, watch)
    if as_json:
        [record] = results.records()
        print_json(
            {
                key: value
                for key, value in record.items()
                if "difference" not in key and key not in ("name", "baseline")
            }
        )
    else:
        print_comparison(results)
