"""From a fit request to checked settings, before anything is queued."""

import math

import numpy as np

from bs_server.design.settings import (
    DEFAULT_PILOTS,
    FitOptions,
    FitSettings,
    check_fit_memory,
    check_settings,
)
from bs_server.settings import Settings
from common.errors import InvalidInputError
from common.mimo.antennas import resolve_array
from common.mimo.pilots import dft_pilots
from common.protocol.messages import Dataset, FitRequest
from common.types import Complex

# The fields of a request that `FitOptions` does not take as they are.
_OWN_FIELDS = {
    "dataset",
    "cell",
    "element_order",
    "pilots",
    "pilot_split",
    "pilot_columns",
    "pilot_matrix",
}


def _pilots(request: FitRequest, n_tx: int, order: str | None) -> int | Complex | None:
    """Return a request's pilots as `fit` takes them: a matrix, a count, or None."""
    split = request.pilot_split
    columns = request.pilot_columns
    matrix = request.pilot_matrix
    if matrix is None:
        if split is None and columns is None:
            return request.pilots
        count = request.pilots or (math.prod(split) if split else min(DEFAULT_PILOTS, n_tx))
        return dft_pilots(
            resolve_array(request.array, n_tx), count, split, columns or "even", order
        )
    if split or columns:
        raise InvalidInputError(
            "pilot_matrix replaces the DFT pilots; drop pilot_split and pilot_columns"
        )
    widths = {len(row) for row in matrix.real + matrix.imag}
    if len(widths) != 1 or len(matrix.real) != len(matrix.imag):
        raise InvalidInputError("pilot_matrix is ragged; give real and imag as (n_tx, pilots) each")
    if request.pilots not in (None, *widths):
        raise InvalidInputError(
            f"pilots is {request.pilots} but pilot_matrix has {widths.pop()} columns; drop pilots"
        )
    return np.array(matrix.real) + 1j * np.array(matrix.imag)


def settings_for(request: FitRequest, dataset: Dataset, limits: Settings) -> FitSettings:
    """Return the settings that `request` asks for, if they suit the dataset and the server."""
    if request.bits > limits.max_bits:
        raise InvalidInputError(
            f"{request.bits} bits are over the limit of {limits.max_bits}; use fewer, or raise "
            "GMMFB_MAX_BITS"
        )
    request = request.model_copy(update={"array": request.array or dataset.array})
    order = request.element_order or dataset.element_order
    own_fields = set(_OWN_FIELDS)
    if request.median_snr_db is not None and request.snr_db == 0:  # That is only the default.
        own_fields.add("snr_db")
    options = FitOptions(
        pilots=_pilots(request, dataset.n_tx, order),
        element_order=order,
        estimation_snr_db=dataset.estimation_snr_db,
        **request.model_dump(exclude=own_fields),
    )
    settings = check_settings(dataset.shape, options)
    if not limits.scheduler:  # A worker knows its own memory, and checks it.
        check_fit_memory(dataset.shape, settings)
    # An export holds every entry as an (n_tx, n_tx) covariance.
    entries = len(settings.snr_db) * 2**settings.bits
    size = entries * dataset.n_tx**2 * np.dtype(complex).itemsize
    if size > limits.max_decoded_bytes:
        raise InvalidInputError(
            f"the codebooks would take {size:,} bytes, over the limit of "
            f"{limits.max_decoded_bytes:,}; use fewer bits or SNRs, or raise "
            "GMMFB_MAX_DECODED_BYTES"
        )
    return settings
