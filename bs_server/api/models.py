"""/v1/models"""

import asyncio
from collections.abc import Iterator
from typing import Annotated, Any, BinaryIO, Literal

import numpy as np
from fastapi import APIRouter, Header, Query, Response
from fastapi.responses import StreamingResponse

from bs_server.api.access import OPERATOR_ONLY, TheCaller, TheStation
from bs_server.api.paging import Paging
from bs_server.design.model import nearest_level
from bs_server.station import jobs
from common.mimo.antennas import azimuth_pattern
from common.protocol.headers import MSGPACK
from common.protocol.messages import Beams, FitRequest, Model, Page
from common.protocol.wire import pack_gmm

router = APIRouter(prefix="/v1/models", tags=["models"])
MSGPACK_ANSWER: dict[int | str, dict[str, Any]] = {200: {"content": {MSGPACK: {}}}}


@router.post("", status_code=202, dependencies=OPERATOR_ONLY)
async def fit_model(request: FitRequest, station: TheStation) -> Model:
    """Queue a fit. Poll the model until its status is `ready`."""
    async with station.changing:
        return await station.models.submit(request)


@router.get("", dependencies=OPERATOR_ONLY)
async def list_models(station: TheStation, page: Paging) -> Page[Model]:
    models = station.models.all.values()
    return Page(items=page.of(models), total=len(models))


@router.get("/{model}", dependencies=OPERATOR_ONLY)
async def get_model(model: str, station: TheStation) -> Model:
    return station.models.get(model)


@router.post("/{model}/cancel", dependencies=OPERATOR_ONLY)
async def cancel_fit(model: str, station: TheStation) -> Model:
    return await station.models.cancel(model)


@router.delete("/{model}", status_code=204, dependencies=OPERATOR_ONLY)
async def delete_model(model: str, station: TheStation) -> None:
    """Refused while the fit runs, or while a cell or a terminal uses the model."""
    async with station.changing:
        await station.delete_model(model)


@router.get("/{model}/gmm", response_class=Response, responses=MSGPACK_ANSWER | {304: {}})
async def download_gmm(
    model: str, station: TheStation, caller: TheCaller, if_none_match: Annotated[str, Header()] = ""
) -> Response:
    """The GMM as msgpack. A terminal reaches the models that its cell has served."""
    own = caller.terminal is not None and model in caller.terminal.cell.served
    caller.require(own, "the token of a terminal whose cell serves this model")
    headers = {"ETag": f'"{station.models.file(model).sha256[:32]}"', "Cache-Control": "private"}
    if {headers["ETag"], "*"} & {
        tag.strip().removeprefix("W/") for tag in if_none_match.split(",")
    }:
        return Response(status_code=304, headers=headers)
    return Response(pack_gmm((await station.models.load(model)).gmm), 200, headers, MSGPACK)


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    with file:
        yield from iter(lambda: file.read(2**18), b"")


@router.get("/{model}/codebook", response_class=Response, dependencies=OPERATOR_ONLY)
async def export_codebook(
    model: str, station: TheStation, format: Literal["npz", "mat"] = "npz"
) -> Response:
    """`Q` (n_snr, 2^B, n_tx, n_tx), its factors `V`, `snr_db` and `pilots`."""
    with station.folder.staged() as staged:
        source = station.models.file(model)
        await station.background.run(jobs.export_codebook, source, format, staged)
        size, file = staged.stat().st_size, staged.open("rb")
    headers = {
        "Content-Length": str(size),
        "Content-Disposition": f'attachment; filename="codebook-{model}.{format}"',
    }
    return StreamingResponse(_chunks(file), 200, headers, "application/octet-stream")


@router.get("/{model}/beams", dependencies=OPERATOR_ONLY)
async def get_beams(
    model: str, station: TheStation, snr_db: Annotated[float | None, Query()] = None
) -> Beams:
    """Each entry's array gain against azimuth, for half-wavelength spacing."""
    loaded, azimuths = await station.models.load(model), np.linspace(-90, 90, 91)
    level = nearest_level(loaded.snr_db, snr_db)
    where = loaded.description.array, azimuths, loaded.description.element_order
    gains = await asyncio.to_thread(azimuth_pattern, loaded.codebooks[level], *where)
    gain_db = np.round(10 * np.log10(np.maximum(gains, 1e-4)), 1).tolist()
    return Beams(snr_db=loaded.snr_db[level], azimuth_deg=azimuths.tolist(), gain_db=gain_db)
