"""The commands that run the base station and look after its data folder."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from gmmfb.commands import options


def serve(
    host: Annotated[
        str | None,
        Option(help="The address to listen on; default: 127.0.0.1. Any other needs a token."),
    ] = None,
    port: Annotated[int | None, Option(help="The port; default: 8000. 0 takes a free one.")] = None,
    data_dir: Annotated[
        Path | None, Option(help="Where to keep datasets and models; default: gmmfb-data.")
    ] = None,
    tls_cert: Annotated[Path | None, Option(help="A PEM certificate, to serve HTTPS.")] = None,
    tls_key: Annotated[Path | None, Option(help="The certificate's PEM key.")] = None,
    scheduler: options.Scheduler = None,
    log_format: Annotated[str | None, Option(help="`json` (default) or `text`.")] = None,
) -> None:
    """Run the base station. Limits and the token come from GMMFB_* variables."""
    from bs_server import server
    from bs_server.settings import Settings

    flags: dict[str, Any] = {
        "host": host,
        "port": port,
        "data_dir": data_dir,
        "tls_cert": tls_cert,
        "tls_key": tls_key,
        "scheduler": scheduler,
        "log_format": log_format,
    }
    # A flag that is left out falls back on its variable, and then on the default.
    server.serve(Settings(**{name: value for name, value in flags.items() if value is not None}))


def check(
    folder: Annotated[Path | None, Argument(help="The same as --data-dir.")] = None,
    data_dir: Annotated[Path, Option(envvar="GMMFB_DATA_DIR", help="The data folder.")] = Path(
        "gmmfb-data"
    ),
    dry_run: Annotated[bool, Option("--dry-run", help="Only say what would be done.")] = False,
) -> None:
    """Verify a stopped server's data folder, clear orphans, and rebuild what can be rebuilt.

    Exits with 1 if something is left that needs mending.
    """
    from bs_server.station.repair import check_folder

    findings = check_folder(folder or data_dir, repair=not dry_run)
    for line in findings.repairs:
        print(f"{'to do' if dry_run else 'done'}: {line}")
    for line in findings.faults:
        print(f"damaged: {line}")
    print(", ".join(f"{count} {name}" for name, count in findings.records.items()))
    if findings.faults or (dry_run and findings.repairs):
        raise Exit(1)
