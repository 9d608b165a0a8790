"""NR's channel quality indicator (CQI): 4 bits for a codeword. TS 38.214, table 5.2.2.1-3.

A terminal reports the highest entry at which its own receiver would lose at most a tenth of the
blocks, under the precoder that it reports. From 2 on, the entries are every other MCS.
"""

import numpy as np

from common.link.coding import block_errors, curves
from common.link.mcs import TARGET_ERRORS
from common.link.receiver import layer_sinrs
from common.types import Complex

CQI_BITS = 4
HIGHEST_CQI = 2**CQI_BITS - 1
_OFFSET_RANGE_DB = (-8, 15)  # Of `powerControlOffset`.
_MIDDLE_DB = 12  # Of the CQI's range.
_HALF_STEP_DB = 1
_LOWEST_SINRS_DB = (-10.0, -6.0)  # What the CQIs 0 and 1 stand for, below the table's second MCS.


def power_offset_db(usual_sinr_db: float) -> int:
    """Return the data's power over the pilots' that keeps a terminal within the CQI's range.

    The base station declares it, and the terminal assumes it for its CQI.
    """
    return min(max(round(_MIDDLE_DB - usual_sinr_db), _OFFSET_RANGE_DB[0]), _OFFSET_RANGE_DB[1])


def cqi_of(effective: Complex) -> int:
    """Return the CQI of an effective channel `H V` in unit noise, (subbands, n_rx, layers)."""
    sinrs = layer_sinrs(effective)
    safe = np.flatnonzero(block_errors(sinrs, sinrs.shape[1])[1::2] <= TARGET_ERRORS)
    if len(safe):
        return int(safe[-1]) + 2
    return int(sinrs.mean() > 10 ** (sum(_LOWEST_SINRS_DB) / 20))


def sinr_db_of(cqi: int) -> float:
    """Return the SINR of a flat channel in the middle of a CQI's range."""
    if cqi < len(_LOWEST_SINRS_DB):
        return _LOWEST_SINRS_DB[cqi]
    half_db, spread_db = (of_all[2 * cqi - 3] for of_all in curves())
    return float(half_db + 1.28 * spread_db + _HALF_STEP_DB)  # A tenth lies beyond 1.28 deviations.
