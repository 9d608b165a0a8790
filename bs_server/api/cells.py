"""/v1/cells"""

import re

from fastapi import APIRouter, Response

from bs_server.api.access import OPERATOR_ONLY, TheCaller, TheStation
from bs_server.api.models import MSGPACK_ANSWER
from bs_server.api.paging import Paging
from common.errors import InvalidInputError
from common.protocol.headers import MSGPACK, SUM_RATE_HEADER
from common.protocol.messages import (
    Activation,
    Attachment,
    AttachRequest,
    Cell,
    JointRequest,
    Page,
    Terminal,
)

router = APIRouter(prefix="/v1/cells", tags=["cells"])


@router.put("/{cell}", dependencies=OPERATOR_ONLY)
async def activate_model(cell: str, request: Activation, station: TheStation) -> Cell:
    """Create a cell, or move it to another model. Attached terminals follow by themselves."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", cell):
        raise InvalidInputError(
            f"{cell[:80]!r} cannot name a cell; use up to 64 letters, digits, dots, dashes and "
            "underscores, starting with a letter or digit"
        )
    async with station.changing:
        active = await station.cells.activate(cell, request.model, request.rotate_key)
    return active.describe(station.settings.drift_threshold)


@router.get("", dependencies=OPERATOR_ONLY)
async def list_cells(station: TheStation, page: Paging) -> Page[Cell]:
    cells, threshold = station.cells.all.values(), station.settings.drift_threshold
    return Page(items=[cell.describe(threshold) for cell in page.of(cells)], total=len(cells))


@router.get("/{cell}", dependencies=OPERATOR_ONLY)
async def get_cell(cell: str, station: TheStation) -> Cell:
    """The cell's terminals, report rate, index use and drift."""
    return station.cells.get(cell).describe(station.settings.drift_threshold)


@router.delete("/{cell}", status_code=204, dependencies=OPERATOR_ONLY)
async def delete_cell(cell: str, station: TheStation) -> None:
    """Refused while terminals are attached."""
    async with station.changing:
        await station.cells.delete(cell)


@router.post("/{cell}/terminals", status_code=201)
async def attach_terminal(
    cell: str, station: TheStation, caller: TheCaller, request: AttachRequest | None = None
) -> Attachment:
    """Attach a terminal, pinned to the cell's model."""
    caller.require(caller.cell is not None and caller.cell.id == cell, "this cell's attach key")
    async with station.changing:
        snr_db = request.snr_db if request else None
        return await station.terminals.attach(station.cells.get(cell), snr_db)


@router.get("/{cell}/terminals", dependencies=OPERATOR_ONLY)
async def list_cell_terminals(cell: str, station: TheStation, page: Paging) -> Page[Terminal]:
    home = station.cells.get(cell)
    own = [terminal for terminal in station.terminals.all.values() if terminal.cell is home]
    return Page(items=[terminal.describe() for terminal in page.of(own)], total=len(own))


@router.post(
    "/{cell}/precoders",
    response_class=Response,
    responses=MSGPACK_ANSWER,
    dependencies=OPERATOR_ONLY,
)
async def joint_precoders(cell: str, request: JointRequest, station: TheStation) -> Response:
    """Precoders (terminals, n_tx, streams) of total power 1, from the terminals' last indices.

    The header `GMMFB-Expected-Sum-Rate` gives their expected sum rate in bit/s/Hz.
    """
    payload, rate = await station.joint_precoders(cell, request)
    return Response(payload, 200, {SUM_RATE_HEADER: f"{rate:.6g}"}, MSGPACK)
