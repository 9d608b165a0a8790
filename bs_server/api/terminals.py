"""The routes under /v1/terminals, but for feedback."""

from fastapi import APIRouter, Depends, Response

from bs_server.api.access import OPERATOR_ONLY, Guard, TheStation
from bs_server.api.answers import ANY_FORMAT, Format, precoder_answer
from bs_server.api.bodies import CarefulRoute
from bs_server.api.paging import Paging
from common.protocol.messages import Page, SnrUpdate, Terminal

router = APIRouter(prefix="/v1/terminals", tags=["terminals"], route_class=CarefulRoute)
_SELF = Guard(
    "the token that the terminal got on attaching",
    lambda caller, path: caller.terminal is not None and caller.terminal.id == path["terminal"],
)
_SELF_ONLY = [Depends(_SELF)]


@router.get("", dependencies=OPERATOR_ONLY)
async def list_terminals(station: TheStation, page: Paging) -> Page[Terminal]:
    """List the terminals of all cells, oldest first."""
    terminals = station.terminals.all.values()
    return Page(
        items=[terminal.describe() for terminal in page.of(terminals)], total=len(terminals)
    )


@router.get("/{terminal}", dependencies=_SELF_ONLY)
async def get_terminal(terminal: str, station: TheStation) -> Terminal:
    """Get what the base station has recorded of a terminal."""
    return station.terminals.get(terminal).describe()


@router.patch("/{terminal}", dependencies=_SELF_ONLY)
async def update_snr(terminal: str, request: SnrUpdate, station: TheStation) -> Terminal:
    """Give a new SNR. The base station then uses the codebook nearest to it."""
    async with station.changing:
        found = station.terminals.get(terminal)
        await station.terminals.set_snr(found, request.snr_db)
    return found.describe()


@router.delete("/{terminal}", status_code=204, dependencies=_SELF_ONLY)
async def detach_terminal(terminal: str, station: TheStation) -> None:
    """Detach a terminal."""
    async with station.changing:
        await station.terminals.delete(station.terminals.get(terminal))


@router.get(
    "/{terminal}/precoder",
    response_class=Response,
    responses=ANY_FORMAT,
    dependencies=OPERATOR_ONLY,
)
async def get_precoder(
    terminal: str, station: TheStation, subbands: bool = False, format: Format = "msgpack"
) -> Response:
    """V (n_tx, rank), with Q = V V^H; or with `subbands`, (subbands, n_tx, rank).

    Before the first report, it is the no-feedback entry.
    """
    precoder = await station.precoding.alone(station.terminals.get(terminal), subbands)
    return await precoder_answer(precoder, format)
