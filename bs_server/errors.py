"""Refusals of the base station. Each has the HTTP status that reports it."""

import signal

from common.errors import GmmFeedbackError


class StationError(GmmFeedbackError):
    """The base station cannot do what was asked."""

    status = 500


class UnauthorizedError(StationError):
    """The request has no valid credential."""

    status = 401


class ForbiddenError(StationError):
    """The credential is valid, but does not open this route."""

    status = 403


class NotFoundError(StationError):
    """There is no such record."""

    status = 404


class ConflictError(StationError):
    """A record is in use, not ready, or on another model."""

    status = 409


class DamagedError(StationError):
    """A stored file or the database is damaged."""

    status = 410


class BusyError(StationError):
    """A queue or a limit is full. The same request may succeed later."""

    status = 429


class StorageError(StationError):
    """The data folder cannot be written."""

    status = 507

    @classmethod
    def of(cls, cause: object) -> "StorageError":
        """Make the error for a failed write, naming its `cause`."""
        return cls(
            f"the data folder cannot be written ({cause}), so nothing was stored; free some disk "
            "space and try again"
        )


class ProcessDiedError(StationError):
    """A child process ended without an answer. `was_asked_to` if by SIGTERM or SIGINT."""

    def __init__(self, exit_code: int) -> None:
        how = f"signal {-exit_code}" if exit_code < 0 else f"exit code {exit_code}"
        super().__init__(f"its process died with {how}")
        self.was_asked_to = -exit_code in (signal.SIGTERM, signal.SIGINT)
