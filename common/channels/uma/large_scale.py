"""Step 4: each terminal's correlated delay spread, angular spreads and K factor."""

import tomllib
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from common.channels.uma.layout import STREET_HEIGHT, Drop
from common.errors import InvalidInputError, unknown_name
from common.types import Real

# Below 6 GHz the standard evaluates its UMa tables at 6 GHz, so both links share these parameters.
LOG_CARRIER = float(np.log10(6.0))
VERSIONS = ("16.1", "19.2")
"""Of TR 38.901. Their tables differ in the spreads."""
USUAL_VERSION = VERSIONS[0]
_ORDER = ("sf", "ds", "asd", "asa", "zsa", "zsd", "k")
# The limits of step 4, in degrees.
_WIDEST_AZIMUTH_SPREAD = 104
_WIDEST_ZENITH_SPREAD = 52


@cache
def parameters(version: str = USUAL_VERSION) -> dict[str, Any]:
    """Return the tables of one version of the standard, by state: `los`, `nlos` and `o2i`."""
    if version not in VERSIONS:
        raise InvalidInputError(unknown_name("tr38901", version, VERSIONS))
    tables = tomllib.loads(resources.files(__package__).joinpath("parameters.toml").read_text())
    for state, changes in tables.get(version, {}).items():
        for name, changed in changes.items():
            tables[state][name] |= changed
    return tables


@dataclass(frozen=True, eq=False)
class LargeScale:
    """Each terminal's large-scale parameters, as columns (terminals, 1).

    Attributes:
        ds: the delay spread, in seconds.
        asd, asa: the azimuth spreads of departure and of arrival, in degrees.
        zsa, zsd: the zenith spreads of arrival and of departure, in degrees.
        mean_log_zsd: the mean of log10(zsd), which sets the spread within a cluster.
        zod_offset: of the departure's mean zenith from the direct path, in degrees.
        k_db: the Ricean K factor; None without a direct path.
        version: that of the standard's tables.
    """

    ds: Real
    asd: Real
    asa: Real
    zsa: Real
    zsd: Real
    mean_log_zsd: Real
    zod_offset: Real
    k_db: Real | None
    version: str = USUAL_VERSION


def _correlated_normals(
    state: str, count: int, rng: np.random.Generator, shadowing: Real | None
) -> dict[str, Real]:
    """Draw a column (count, 1) for each parameter, correlated as in table 7.5-6."""
    matrix = np.eye(len(_ORDER))
    for pair, value in parameters()[state]["correlations"].items():
        row, column = map(_ORDER.index, pair.split("-"))
        matrix[row, column] = matrix[column, row] = value
    independent = rng.standard_normal((len(_ORDER) - 1, count))
    if shadowing is None:  # Leaving one of several jointly normal variables out changes no other.
        draws = np.linalg.cholesky(matrix[1:, 1:]) @ independent
    else:
        draws = np.linalg.cholesky(matrix)[1:] @ np.vstack([shadowing, independent])
    return dict(zip(_ORDER[1:], draws[:, :, None], strict=True))


def draw_large_scale(
    drop: Drop,
    state: str,
    rng: np.random.Generator,
    version: str = USUAL_VERSION,
    shadowing: Real | None = None,
) -> LargeScale:
    """Draw the large-scale parameters of terminals that are all in one `state`.

    `shadowing` is each link's gain by shadow fading in standard deviations, if it has any.
    """
    tables = parameters(version)
    normal = _correlated_normals(state, len(drop.distance), rng, shadowing)
    # Table 7.5-6: each spread is log-normal, with parameters that depend on the carrier.
    spreads = {
        name: 10 ** (base + slope * LOG_CARRIER + polyval(LOG_CARRIER, sigma) * normal[name])
        for name, (base, slope, *sigma) in tables[state]["spreads"].items()
    }

    # Table 7.5-7: the departure's zenith spread and offset depend on distance and height. An indoor
    # terminal takes those of its link's outdoor part.
    distance = drop.distance[:, None]
    above_street = drop.height[:, None] - STREET_HEIGHT
    los = drop.los[:, None]
    intercept = np.where(los, tables["los"]["zsd"]["intercept"], tables["nlos"]["zsd"]["intercept"])
    sigma = np.where(los, tables["los"]["zsd"]["sigma"], tables["nlos"]["zsd"]["sigma"])
    mean_log_zsd = np.maximum(-0.5, -2.1 * distance / 1000 - 0.01 * above_street + intercept)
    exponent = (0.208 * LOG_CARRIER - 0.782) * np.log10(np.maximum(25, distance))
    exponent = exponent - 0.13 * LOG_CARRIER + 2.03 - 0.07 * above_street
    nlos_offset = 7.66 * LOG_CARRIER - 5.96 - 10**exponent

    k_db = None
    if "k_factor_db" in tables[state]:
        k_mean, k_sigma = tables[state]["k_factor_db"]
        k_db = k_mean + k_sigma * normal["k"]
    return LargeScale(
        ds=spreads["ds"],
        asd=np.minimum(spreads["asd"], _WIDEST_AZIMUTH_SPREAD),
        asa=np.minimum(spreads["asa"], _WIDEST_AZIMUTH_SPREAD),
        zsa=np.minimum(spreads["zsa"], _WIDEST_ZENITH_SPREAD),
        zsd=np.minimum(10 ** (mean_log_zsd + sigma * normal["zsd"]), _WIDEST_ZENITH_SPREAD),
        mean_log_zsd=mean_log_zsd,
        zod_offset=np.where(los, 0, nlos_offset),
        k_db=k_db,
        version=version,
    )
