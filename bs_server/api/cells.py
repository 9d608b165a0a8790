"""The routes under /v1/cells."""

from typing import Annotated

from fastapi import APIRouter, Depends, Header, Query, Response

from bs_server.api.access import OPERATOR_ONLY, Guard, TheStation
from bs_server.api.answers import ANY_FORMAT, Format, precoder_answer
from bs_server.api.bodies import CarefulRoute
from bs_server.api.paging import Paging
from bs_server.station.cells import check_cell_name
from common.link.names import SNR_LIMIT_DB
from common.protocol.headers import SUM_RATE_HEADER
from common.protocol.messages import (
    Activation,
    Attachment,
    AttachRequest,
    Cell,
    JointRequest,
    Page,
    PastSlot,
    ScheduleRequest,
    Terminal,
)

router = APIRouter(prefix="/v1/cells", tags=["cells"], route_class=CarefulRoute)
_ATTACH_KEY = Guard(
    "this cell's attach key",
    lambda caller, path: caller.cell is not None and caller.cell.id == path["cell"],
)


@router.put("/{cell}", dependencies=OPERATOR_ONLY)
async def activate_model(cell: str, request: Activation, station: TheStation) -> Cell:
    """Create a cell, or move it to another model. Attached terminals follow by themselves."""
    check_cell_name(cell)
    async with station.changing:
        active = await station.cells.activate(cell, request.model, request.rotate_key)
    return active.describe(station.settings.drift_threshold)


@router.get("", dependencies=OPERATOR_ONLY)
async def list_cells(station: TheStation, page: Paging) -> Page[Cell]:
    """List the cells, oldest first."""
    cells = station.cells.all.values()
    threshold = station.settings.drift_threshold
    return Page(items=[cell.describe(threshold) for cell in page.of(cells)], total=len(cells))


@router.get("/{cell}", dependencies=OPERATOR_ONLY)
async def get_cell(cell: str, station: TheStation) -> Cell:
    """Get a cell's terminals, report rate, index use and drift."""
    return station.cells.get(cell).describe(station.settings.drift_threshold)


@router.delete("/{cell}", status_code=204, dependencies=OPERATOR_ONLY)
async def delete_cell(cell: str, station: TheStation, force: bool = False) -> None:
    """Delete a cell. While terminals are attached that needs `force`, which deletes them too."""
    async with station.changing:
        await station.delete_cell(cell, force)


@router.post("/{cell}/terminals", status_code=201, dependencies=[Depends(_ATTACH_KEY)])
async def attach_terminal(
    cell: str,
    station: TheStation,
    request: AttachRequest | None = None,
    snr_db: Annotated[float | None, Query(ge=-SNR_LIMIT_DB, le=SNR_LIMIT_DB)] = None,
    idempotency_key: Annotated[str | None, Header(min_length=16, max_length=128)] = None,
) -> Attachment:
    """Attach a terminal, pinned to the cell's model. Its SNR is in the body or in the query.

    A request that is sent again with the same random `Idempotency-Key` gets the same terminal.
    """
    request = request or AttachRequest()
    if request.snr_db is None:
        request.snr_db = snr_db
    async with station.changing:
        return await station.terminals.attach(station.cells.get(cell), request, idempotency_key)


@router.get("/{cell}/terminals", dependencies=OPERATOR_ONLY)
async def list_cell_terminals(cell: str, station: TheStation, page: Paging) -> Page[Terminal]:
    """List a cell's terminals, oldest first."""
    members = station.cells.get(cell).members.values()
    return Page(items=[terminal.describe() for terminal in page.of(members)], total=len(members))


@router.get("/{cell}/slots", dependencies=OPERATOR_ONLY)
async def list_slots(cell: str, station: TheStation, page: Paging) -> Page[PastSlot]:
    """List a cell's last 60 slots, oldest first: who was served, and the feedback's bits."""
    slots = station.cells.get(cell).past.slots
    return Page(items=page.of(slots), total=len(slots))


@router.post(
    "/{cell}/precoders",
    response_class=Response,
    responses=ANY_FORMAT,
    dependencies=OPERATOR_ONLY,
)
async def joint_precoders(
    cell: str,
    request: JointRequest,
    station: TheStation,
    subbands: bool = False,
    format: Format = "msgpack",
) -> Response:
    """Precoders (terminals, n_tx, streams) of total power 1, from the terminals' last reports.

    With `subbands` they are (terminals, subbands, n_tx, streams). The header
    `GMMFB-Expected-Sum-Rate` gives their expected sum rate in bit/s/Hz.
    """
    precoders, rate = await station.precoding.together(station.cells.get(cell), request, subbands)
    answer = await precoder_answer(precoders, format)
    answer.headers[SUM_RATE_HEADER] = f"{rate:.6g}"
    return answer


@router.post(
    "/{cell}/schedule", response_class=Response, responses=ANY_FORMAT, dependencies=OPERATOR_ONLY
)
async def schedule_slot(
    cell: str,
    station: TheStation,
    request: ScheduleRequest | None = None,
    format: Format = "msgpack",
) -> Response:
    """Choose the next slot's terminals, proportionally fair, from their last reports.

    The answer has `terminals`, their `layers` and `expected_rates`, `expected_sum_rate`, `left_out`
    and `precoders` (terminals, subbands, n_tx, layers), of total power 1 in each subband. On a
    model for the `nr` link it also has each terminal's `mcs`, and the next request may carry
    `acks`.
    """
    slot, precoders = await station.precoding.next_slot(
        station.cells.get(cell), request or ScheduleRequest()
    )
    return await precoder_answer(precoders, format, slot.model_dump(exclude_none=True))
