"""Read a study's TOML file, and check its content."""

import itertools
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from common.errors import InvalidInputError, unknown_name
from common.text import detect_encoding
from gmmfb.config.sweep import Channels, Sweep, refuse_unknown_keys

PAPER_STUDY = Path(__file__).with_name("paper.toml")
# Limits that keep a mistaken file from taking the machine.
MOST_POINTS = 100_000
MOST_STUDY_BYTES = 2**18
MOST_NESTING = 16


@dataclass(frozen=True)
class Study:
    """The channels, the sweeps, and each sweep's channels, of which it may change some keys."""

    channels: Channels
    sweeps: list[Sweep]
    sweep_channels: list[Channels]


def _explained(error: ValidationError) -> str:
    """Word pydantic's first fault as a plain sentence."""
    fault = error.errors()[0]
    place = ".".join(part for part in fault["loc"] if isinstance(part, str))
    if fault["type"] == "literal_error":
        valid = re.findall(r"'([^']*)'", fault["ctx"]["expected"])
        return unknown_name(place, str(fault["input"]), valid)
    if fault["type"] == "missing":
        return f"{place} is missing; add it"
    if fault["type"] == "value_error":
        message = fault["msg"].removeprefix("Value error, ")
        return f"{place}: {message}" if place else message
    return f"{place or 'a table'} is {fault['input']!r:.80}: {fault['msg']}"


def parse_study(document: dict[str, Any]) -> Study:
    """Check the content of a study's file. Top-level settings are each sweep's defaults."""
    try:
        refuse_unknown_keys(document, ["channels", "sweep", *Sweep.model_fields])
        shared = {key: value for key, value in document.items() if key in Sweep.model_fields}
        tables = document.get("sweep") or [{}]
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise ValueError("sweep must be a list of tables; start each with [[sweep]]")
        channels = Channels.model_validate(document.get("channels", {}))
        sweeps = []
        sweep_channels = []
        points = 0
        for number, table in enumerate(tables, start=1):
            settings = {"name": f"sweep-{number}"} | shared | table
            if not isinstance(changes := settings.pop("channels", {}), dict):
                raise ValueError("a sweep's channels must be a table, as in channels.seed = 1")
            sweep_channels.append(Channels.model_validate(document.get("channels", {}) | changes))
            sweeps.append(Sweep.model_validate(settings))
            points += sweeps[-1].size
            if points > MOST_POINTS:
                raise ValueError(
                    f"the study has {points:,} points or more, over the limit of {MOST_POINTS:,}; "
                    "shorten its lists, or split it"
                )
    except ValidationError as error:
        raise InvalidInputError(_explained(error)) from error
    except ValueError as error:
        raise InvalidInputError(str(error)) from error
    file_names = ["overview", *(sweep.name.lower() for sweep in sweeps)]
    if len(set(file_names)) < len(file_names):
        raise InvalidInputError(
            "sweep names are file names; make them differ from each other and from 'overview'"
        )
    return Study(channels, sweeps, sweep_channels)


def parse_channels(table: dict[str, Any]) -> Channels:
    """Check a `[channels]` table on its own. A fault gets the same words as in a study."""
    return parse_study({"methods": "uniform", "channels": table}).channels


def _check_nesting(text: str, path: Path) -> None:
    """Refuse deep nesting: the parser recurses into brackets, and is slow on dotted keys."""
    # Strings and comments may hold any brackets and dots, so blank them first.
    bare = re.sub(r"""\"(?:\\.|[^"\\\n])*+"|'[^'\n]*+'|#.*""", "_", text)
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    dots = (part.count(".") for part in re.split(r"[\n,=]", bare))
    if max(itertools.chain(itertools.accumulate(steps), dots)) > MOST_NESTING:
        raise InvalidInputError(
            f"{path} is nested over {MOST_NESTING} levels deep; a study needs 3"
        )


def read_study(path: Path) -> dict[str, Any]:
    """Read a TOML file, in any of the Unicode encodings that editors save."""
    if not path.is_file():
        raise InvalidInputError(f"there is no study file {path}; check the path")
    if path.stat().st_size > MOST_STUDY_BYTES:
        raise InvalidInputError(
            f"{path} is over the limit of {MOST_STUDY_BYTES:,} bytes; give a study file"
        )
    raw = path.read_bytes()
    try:
        text = "\n".join(raw.decode(detect_encoding(raw[:4096])).splitlines())
        _check_nesting(text, path)
        return tomllib.loads(text)
    except RecursionError as error:
        raise InvalidInputError(f"{path} is nested too deeply; a study needs 3 levels") from error
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InvalidInputError(f"line {line} of {path} is not UTF-8; save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise InvalidInputError(
            f"{path} is not valid TOML: {error}; correct that line (text needs straight quotes, "
            "and Windows paths single ones)"
        ) from error
