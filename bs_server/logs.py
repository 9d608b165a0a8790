"""One log line per event, as JSON for machines or as text for people."""

import json
import logging
from datetime import UTC, datetime

logger = logging.getLogger("gmmfb")


def log_event(event: str, level: int = logging.INFO, **fields: object) -> None:
    """Log `event` with named values. Never pass a credential."""
    logger.log(level, event, extra={"fields": fields})


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        head = {"time": time, "level": record.levelname.lower(), "event": record.getMessage()}
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps(head | fields, default=str)
        return " ".join([*head.values(), *(f"{name}={value}" for name, value in fields.items())])


def configure_logging(log_format: str) -> None:
    """Send this project's events, and other libraries' warnings, to standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(log_format == "json"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logger.setLevel(logging.INFO)
