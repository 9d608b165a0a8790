"""Refusals of the base station. Each has the HTTP status that reports it."""

import signal

from common.errors import GmmFeedbackError


class StationError(GmmFeedbackError):
    """The base station cannot do what was asked."""

    status = 500


class UnauthorizedError(StationError):
    status = 401


class ForbiddenError(StationError):
    status = 403


class NotFoundError(StationError):
    status = 404


class ConflictError(StationError):
    status = 409


class DamagedError(StationError):
    status = 410


class BusyError(StationError):
    status = 429


class StorageError(StationError):
    status = 507

    @classmethod
    def of(cls, cause: object) -> "StorageError":
        return cls(
            f"the data folder cannot be written ({cause}), so nothing was stored; free some disk "
            "space and try again"
        )


class ProcessDiedError(StationError):
    """A child process ended without an answer."""

    def __init__(self, exit_code: int) -> None:
        how = f"signal {-exit_code}" if exit_code < 0 else f"exit code {exit_code}"
        super().__init__(f"its process died with {how}")
        self.was_asked_to = -exit_code in (signal.SIGTERM, signal.SIGINT)
