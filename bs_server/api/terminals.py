"""/v1/terminals"""

from fastapi import APIRouter, Depends, Response

from bs_server.api.access import OPERATOR_ONLY, TheCaller, TheStation
from bs_server.api.models import MSGPACK_ANSWER
from bs_server.api.paging import Paging
from common.protocol.headers import MSGPACK
from common.protocol.messages import Page, SnrUpdate, Terminal
from common.protocol.wire import pack_array

router = APIRouter(prefix="/v1/terminals", tags=["terminals"])


async def _require_self(terminal: str, caller: TheCaller) -> None:
    own = caller.terminal is not None and caller.terminal.id == terminal
    caller.require(own, "the token that the terminal got on attaching")


_SELF_ONLY = [Depends(_require_self)]


@router.get("", dependencies=OPERATOR_ONLY)
async def list_terminals(station: TheStation, page: Paging) -> Page[Terminal]:
    terminals = station.terminals.all.values()
    return Page(items=[one.describe() for one in page.of(terminals)], total=len(terminals))


@router.get("/{terminal}", dependencies=_SELF_ONLY)
async def get_terminal(terminal: str, station: TheStation) -> Terminal:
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
    async with station.changing:
        await station.terminals.delete(station.terminals.get(terminal))


@router.get(
    "/{terminal}/precoder",
    response_class=Response,
    responses=MSGPACK_ANSWER,
    dependencies=OPERATOR_ONLY,
)
async def get_precoder(terminal: str, station: TheStation) -> Response:
    """V (n_tx, rank), with Q = V V^H. Before the first report, the no-feedback entry."""
    state = station.terminals.get(terminal).describe()
    model = await station.models.load(state.model)
    return Response(pack_array(model.precoder(state.index, state.snr_db)), media_type=MSGPACK)
