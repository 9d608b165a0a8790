"""Who is calling, and what each of the three credentials opens."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Request
from fastapi.security import HTTPBearer

from bs_server.credentials import digest, matches
from bs_server.errors import ForbiddenError, StationError, UnauthorizedError
from bs_server.station.cells import Cell
from bs_server.station.station import Station
from bs_server.station.terminals import Terminal

bearer_scheme = HTTPBearer(
    auto_error=False, description="The operator's token, an attach key or a terminal's token."
)


def bearer(header: str) -> str:
    """Return the secret in an Authorization header, or an empty string."""
    scheme, _, secret = header.partition(" ")
    return secret.strip() if scheme.lower() == "bearer" else ""


@dataclass(frozen=True)
class Caller:
    """At most one of: the operator, the holder of a cell's attach key, or a terminal."""

    operator: bool = False
    cell: Cell | None = None
    terminal: Terminal | None = None

    def refusal(self, credential: str) -> StationError:
        """Make the 401 or 403 that asks this caller for `credential`."""
        remedy = f"send {credential} as 'Authorization: Bearer ...'"
        if self.cell is None and self.terminal is None:
            return UnauthorizedError(f"the credential is missing, wrong or expired; {remedy}")
        return ForbiddenError(f"this credential does not open this route; {remedy}")


@dataclass(frozen=True)
class Gate:
    """Tells callers apart. Without an operator's token, a stranger counts as the operator."""

    station: Station
    operator_digest: str | None

    def identify(self, secret: str) -> Caller:
        """Find out who holds `secret`."""
        if self.operator_digest and matches(secret, self.operator_digest):
            return Caller(operator=True)
        # The look-up's timing can only tell about a digest, which does not help to find a token.
        if terminal := self.station.terminals.by_digest.get(digest(secret)):
            return Caller(terminal=terminal)
        for cell in self.station.cells.all.values():
            if matches(secret, digest(cell.attach_key)):
                return Caller(cell=cell)
        return Caller(operator=self.operator_digest is None)

    def reporter(self, terminal_id: str, secret: str) -> Terminal:
        """Return the terminal, if `secret` may report for it. Even loopback needs a token."""
        terminal = self.station.terminals.all.get(terminal_id)
        if terminal is not None and matches(secret, terminal.token_sha256):
            return terminal
        caller = self.identify(secret)
        if caller.operator:
            terminal = self.station.terminals.get(terminal_id)
            if self.operator_digest:
                return terminal
        raise caller.refusal("the token that the terminal got on attaching")


async def _station(request: Request) -> Station:
    return request.app.state.gate.station


TheStation = Annotated[Station, Depends(_station)]


@dataclass(frozen=True)
class Guard:
    """A route's dependency that lets in the operator, and the callers that `admits` accepts."""

    credential: str
    admits: Callable[[Caller, dict[str, Any]], bool] = lambda caller, path: False

    async def __call__(
        self, request: Request, _: Annotated[object, Depends(bearer_scheme)] = None
    ) -> None:
        """Refuse the request unless its credential opens the route."""
        caller = request.app.state.gate.identify(bearer(request.headers.get("authorization", "")))
        if not (caller.operator or self.admits(caller, request.path_params)):
            raise caller.refusal(self.credential)


OPERATOR_ONLY = [Depends(Guard("the operator's token (GMMFB_TOKEN)"))]
