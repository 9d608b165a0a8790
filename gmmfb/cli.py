"""The `gmmfb` command."""

import os
import signal
import sys
import threading
import warnings
from typing import Annotated, Any

import typer

from gmmfb.commands import files, load, operate, research, score, serve
from gmmfb.commands.presets import PRESETS
from gmmfb.commands.sweep_flags import METHODS_EPILOG
from gmmfb.flags import in_flags, use_arguments, use_flags

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

_INTERRUPTED = 130  # The exit code after Ctrl-C.
_PANELS = {
    "Try and compare": (
        research.demo,
        research.compare,
        research.simulate,
        research.network,
        score.score,
        research.study,
        research.reproduce,
    ),
    "Channel files": (files.generate, files.inspect),
    "Run a cell": (serve.serve, serve.check, operate.setup, load.fleet),
    "Operate a base station": (
        operate.upload,
        operate.fit,
        operate.activate,
        operate.list_,
        operate.export,
        operate.import_,
        operate.cancel,
        operate.delete,
    ),
}
for panel, commands in _PANELS.items():
    for command in commands:
        epilog = METHODS_EPILOG if "methods" in command.__annotations__ else None
        app.command(command.__name__.rstrip("_"), rich_help_panel=panel, epilog=epilog)(command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("gmm-feedback"))
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
    preset: Annotated[
        str | None,
        typer.Option(
            envvar="GMMFB_PRESET",
            help="`5g` lets `setup` and `fleet` run the 5G cell, with differential reports. With "
            "`churn`, a fleet's terminals come and go. `paper` adds the paper's scheme to that.",
        ),
    ] = None,
) -> None:
    """Limited feedback for FDD MIMO with Gaussian mixtures."""
    if preset:
        from common.errors import InvalidInputError, unknown_name

        if preset.lower() not in PRESETS:
            raise InvalidInputError(unknown_name("preset", preset, PRESETS))
        context.default_map = PRESETS[preset.lower()]
    group: Any = context.command
    parameters = group.get_command(context, context.invoked_subcommand).params
    use_flags(flag for parameter in parameters for flag in parameter.opts)


def _message(error: Exception) -> str | None:
    """Return what to tell the user, if the error is theirs to mend and not a fault of ours."""
    from pydantic import ValidationError

    from common import GmmFeedbackError

    if isinstance(error, ValidationError):
        fault = error.errors()[0]
        return f"{fault['loc'][0]}: {fault['msg']}; correct that flag or its GMMFB_ variable"
    if isinstance(error, MemoryError):
        return f"out of memory ({error}); use fewer samples, antennas or bits"
    if isinstance(error, OSError):
        return f"{error}; check the path, its permissions and the free space"
    return str(error) if isinstance(error, GmmFeedbackError) else None


def _show_warnings_plainly() -> None:
    show_as_usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if category.__name__ != "GmmFeedbackWarning":
            return show_as_usual(message, category, *place, **more)
        from gmmfb.console import warning

        return warning(str(message))

    warnings.showwarning = show


def main() -> None:
    """Run the command line. Errors that the user can mend are one line, with exit code 1."""
    # Let SIGTERM clean up as Ctrl-C does: stop the demo's server, detach the fleet's terminals.
    if sys.argv[1:2] != ["serve"]:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    _show_warnings_plainly()
    use_arguments(sys.argv[1:])
    try:
        app()
    except SystemExit as stop:
        if stop.code == _INTERRUPTED:
            _leave(_INTERRUPTED)
        raise
    except Exception as error:
        if (message := _message(error)) is None:
            raise
        print(f"error: {in_flags(message)}", file=sys.stderr)
        _leave(1)


def _leave(code: int) -> None:
    """Exit without waiting for the fits that a study's threads are still running."""
    if any(thread.name.startswith("study") for thread in threading.enumerate()):
        sys.stdout.flush()
        os._exit(code)
    sys.exit(code)
