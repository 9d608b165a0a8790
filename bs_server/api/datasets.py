"""The routes under /v1/datasets."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request

from bs_server.api.access import OPERATOR_ONLY, TheStation
from bs_server.api.bodies import RAW_BODY, upload
from bs_server.api.paging import Paging
from common.channels.reader import ReadOptions
from common.link.names import SNR_LIMIT_DB
from common.protocol.messages import Dataset, Page

router = APIRouter(prefix="/v1/datasets", tags=["datasets"], dependencies=OPERATOR_ONLY)

Text = Annotated[str | None, Query(max_length=256)]
Count = Annotated[int | None, Query(ge=1, le=2**20)]


@router.post("", status_code=201, openapi_extra=RAW_BODY)
async def upload_dataset(
    request: Request,
    station: TheStation,
    variable: Text = None,
    axes: Text = None,
    normalize: Literal["dataset", "sample", ""] = "dataset",
    layout: Text = None,
    subbands: Count = None,
    element_order: Text = None,
    array: Text = None,
    drop_nan: bool = False,
    slots: Count = None,
    slot_step: Count = None,
    name: Text = None,
    estimation_snr_db: Annotated[float | None, Query(ge=-SNR_LIMIT_DB, le=SNR_LIMIT_DB)] = None,
) -> Dataset:
    """Upload uplink channels: the bytes of a .npy, .npz, .pt, .mat, HDF5 or CSV file.

    `axes` names each stored axis `sample`, `time`, `subcarrier`, `delay`, `mt`, `pol`, `bs`,
    `angle` or `reim`; or `layout` names the tool that wrote the file. An `angle` axis needs the
    `array`, such as `8x2x2`. `subbands` and `slots` keep that many, `slot_step` takes every nth
    step in time, and `drop_nan` leaves out terminals that hold NaN. Give `estimation_snr_db`
    if the channels are noisy estimates.
    """
    options = ReadOptions(
        variable,
        axes,
        normalize or "dataset",
        layout,
        subbands,
        element_order,
        prefer="H_ul",
        array=array,
        drop_nan=drop_nan,
        slots=slots,
        slot_step=slot_step,
    )
    labels = {"name": name, "estimation_snr_db": estimation_snr_db}
    return await station.datasets.add(upload(request), options, labels)


@router.get("")
async def list_datasets(station: TheStation, page: Paging) -> Page[Dataset]:
    """List the datasets, oldest first."""
    datasets = station.datasets.all.values()
    return Page(items=page.of(datasets), total=len(datasets))


@router.get("/{dataset}")
async def get_dataset(dataset: str, station: TheStation) -> Dataset:
    """Get a dataset's sizes, and how its file was read."""
    return station.datasets.get(dataset)


@router.delete("/{dataset}", status_code=204)
async def delete_dataset(dataset: str, station: TheStation) -> None:
    """Delete a dataset, unless a fit needs it. Finished models do not."""
    async with station.changing:
        await station.delete_dataset(dataset)
