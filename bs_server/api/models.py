"""The routes under /v1/models."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Depends, Header, Query, Request, Response
from fastapi.responses import FileResponse
from starlette.types import Receive, Scope, Send

from bs_server.api.access import OPERATOR_ONLY, Guard, TheStation
from bs_server.api.answers import as_mat
from bs_server.api.bodies import RAW_BODY, CarefulRoute, upload
from bs_server.api.paging import Paging
from bs_server.design.exports import gmm_arrays
from bs_server.design.model import FeedbackModel, nearest_level
from bs_server.errors import NotFoundError
from bs_server.station import jobs
from bs_server.station.cells import check_cell_name
from common.caches import ByteCache
from common.mimo.antennas import azimuth_pattern
from common.protocol.headers import MSGPACK
from common.protocol.messages import Beams, FitRequest, Model, Page
from common.protocol.refinement import pack_refinement
from common.protocol.wire import pack_gmm

router = APIRouter(prefix="/v1/models", tags=["models"], route_class=CarefulRoute)
_BYTES = "application/octet-stream"
_SERVED = Guard(
    "the token of a terminal whose cell serves this model",
    lambda caller, path: (
        caller.terminal is not None and path["model"] in caller.terminal.cell.served
    ),
)
_DOWNLOAD: dict[str, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {MSGPACK: {}, _BYTES: {}}}, 304: {}},
    "dependencies": [Depends(_SERVED)],
}
Tags = Annotated[str, Header()]
_BEAM_AZIMUTHS_DEG = np.linspace(-90, 90, 91)
_WEAKEST_GAIN = 1e-4  # Nulls are drawn at -40 dB.
# When a cell moves to a new model, all of its terminals ask at once. One thread packs it once.
_packing = ThreadPoolExecutor(1, thread_name_prefix="packing")
_payloads: ByteCache[bytes] = ByteCache(64 * 2**20)


class _StagedFile(FileResponse):
    """A file that goes once it is sent and closed, since Windows deletes none that is open."""

    def __init__(self, path: Path, name: str, staging: ExitStack) -> None:
        super().__init__(path, media_type=_BYTES, filename=name)
        self._staging = staging

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._staging:
            await super().__call__(scope, receive, send)


@router.post("/import", status_code=201, openapi_extra=RAW_BODY, dependencies=OPERATOR_ONLY)
async def import_model(request: Request, station: TheStation) -> Model:
    """Take in a model that the library or another base station saved. It gets a new id."""
    return await station.models.adopt(upload(request))


@router.post("", status_code=202, dependencies=OPERATOR_ONLY)
async def fit_model(request: FitRequest, station: TheStation) -> Model:
    """Queue a fit. Poll the model until its status is `ready`."""
    if request.cell is not None:
        check_cell_name(request.cell)
    async with station.changing:
        return await station.models.submit(request)


@router.get("", dependencies=OPERATOR_ONLY)
async def list_models(station: TheStation, page: Paging) -> Page[Model]:
    """List the models and the fits, oldest first."""
    models = station.models.all.values()
    return Page(items=page.of(models), total=len(models))


@router.get("/{model}", dependencies=OPERATOR_ONLY)
async def get_model(model: str, station: TheStation) -> Model:
    """Get a fit's status and progress and, once it is ready, the model's description."""
    return station.models.get(model)


@router.post("/{model}/cancel", dependencies=OPERATOR_ONLY)
async def cancel_fit(model: str, station: TheStation) -> Model:
    """Stop a queued or running fit."""
    return await station.models.cancel(model)


@router.delete("/{model}", status_code=204, dependencies=OPERATOR_ONLY)
async def delete_model(model: str, station: TheStation) -> None:
    """Delete a model, unless its fit runs or a cell or a terminal uses it."""
    async with station.changing:
        await station.delete_model(model)


async def _packed(key: str, pack: Callable[[], bytes]) -> bytes:
    """Return an answer that depends on a model alone, and make it only if it is not kept."""
    return _payloads.get(key) or await asyncio.get_running_loop().run_in_executor(
        _packing, _payloads.made, key, pack
    )


async def _download(
    station: TheStation,
    model: str,
    tags: str,
    tag_suffix: str,
    pack: Callable[[FeedbackModel], bytes],
) -> Response:
    etag = f'"{station.models.file(model).sha256[:32]}{tag_suffix}"'
    headers = {"ETag": etag, "Cache-Control": "private"}
    if {etag, "*"} & {tag.strip().removeprefix("W/") for tag in tags.split(",")}:
        return Response(status_code=304, headers=headers)
    payload = await _packed(etag, partial(pack, await station.models.load(model)))
    return Response(payload, 200, headers, _BYTES if tag_suffix == "-mat" else MSGPACK)


@router.get("/{model}/gmm", **_DOWNLOAD)
async def download_gmm(
    model: str,
    station: TheStation,
    if_none_match: Tags = "",
    format: Literal["msgpack", "mat"] = "msgpack",
) -> Response:
    """The GMM as msgpack, or ready to use in MATLAB. A terminal reaches its cell's models."""
    if format == "mat":
        return await _download(
            station, model, if_none_match, "-mat", lambda loaded: as_mat(gmm_arrays(loaded))
        )
    return await _download(station, model, if_none_match, "", lambda loaded: pack_gmm(loaded.gmm))


@router.get("/{model}/refinement", **_DOWNLOAD)
async def download_refinement(
    model: str, station: TheStation, if_none_match: Tags = ""
) -> Response:
    """What a terminal needs for reports that are longer than the index, as msgpack."""
    if station.models.description(model).refinement is None:
        raise NotFoundError(
            f"model {model} has no refinement; fit one with refine, or send the index alone"
        )
    return await _download(
        station, model, if_none_match, "-r", lambda loaded: pack_refinement(loaded.refining())
    )


@router.get("/{model}/file", response_class=FileResponse, dependencies=OPERATOR_ONLY)
async def download_model(model: str, station: TheStation) -> Response:
    """The whole model, for `FeedbackModel.load` or another base station's import."""
    path = (await station.models.sound_file(model)).path
    return FileResponse(path, media_type=_BYTES, filename=f"model-{model}.npz")


@router.get("/{model}/codebook", response_class=Response, dependencies=OPERATOR_ONLY)
async def export_codebook(
    model: str, station: TheStation, format: Literal["npz", "mat"] = "npz"
) -> Response:
    """`Q` (n_snr, 2^B, n_tx, n_tx), its factors `V`, `snr_db`, `pilots`, and the GMM."""
    with station.queues.files.place(), ExitStack() as preparing:
        staged = preparing.enter_context(station.folder.staged())
        await station.queues.files.in_turn(
            jobs.export_codebook, await station.models.sound_file(model), format, staged
        )
        return _StagedFile(staged, f"codebook-{model}.{format}", preparing.pop_all())


def _beams(model: FeedbackModel, level: int) -> bytes:
    description = model.description
    gains = azimuth_pattern(
        model.codebooks[level], description.array, _BEAM_AZIMUTHS_DEG, description.element_order
    )
    beams = Beams(
        snr_db=model.snr_db[level],
        azimuth_deg=_BEAM_AZIMUTHS_DEG.tolist(),
        gain_db=np.round(10 * np.log10(np.maximum(gains, _WEAKEST_GAIN)), 1).tolist(),
    )
    return beams.model_dump_json().encode()


@router.get("/{model}/beams", response_model=Beams, dependencies=OPERATOR_ONLY)
async def get_beams(
    model: str, station: TheStation, snr_db: Annotated[float | None, Query()] = None
) -> Response:
    """Each entry's array gain against azimuth, for half-wavelength spacing."""
    loaded = await station.models.load(model)
    level = nearest_level(loaded.snr_db, snr_db)
    beams = await _packed(f"{model} beams {level}", partial(_beams, loaded, level))
    return Response(beams, media_type="application/json")
