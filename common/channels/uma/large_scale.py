"""Step 4: each terminal's correlated delay spread, angular spreads and K factor."""

import tomllib
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from common.channels.uma.layout import Drop
from common.types import Real

# Below 6 GHz the standard evaluates its UMa tables at 6 GHz, so both links share these parameters.
LOG_CARRIER = float(np.log10(6.0))
_ORDER = ("ds", "asd", "asa", "zsa", "zsd", "k")


@cache
def parameters() -> dict[str, Any]:
    """The standard's tables, by state: `los`, `nlos` and `o2i`."""
    return tomllib.loads(resources.files(__package__).joinpath("parameters.toml").read_text())


@dataclass(frozen=True, eq=False)
class LargeScale:
    """Columns, (terminals, 1), in seconds and degrees. Only LOS links have a K factor."""

    ds: Real
    asd: Real
    asa: Real
    zsa: Real
    zsd: Real
    mean_log_zsd: Real
    zod_offset: Real
    k_db: Real | None


def _correlated_normals(state: str, count: int, rng: np.random.Generator) -> dict[str, Real]:
    matrix = np.eye(len(_ORDER))
    for pair, value in parameters()[state]["correlations"].items():
        row, column = map(_ORDER.index, pair.split("-"))
        matrix[row, column] = matrix[column, row] = value
    draws = np.linalg.cholesky(matrix) @ rng.standard_normal((len(_ORDER), count))
    return dict(zip(_ORDER, draws[:, :, None], strict=True))


def draw_large_scale(drop: Drop, state: str, rng: np.random.Generator) -> LargeScale:
    """For terminals that are all in one `state`."""
    tables = parameters()
    normal = _correlated_normals(state, len(drop.distance), rng)
    spreads = {
        name: 10 ** (base + slope * LOG_CARRIER + sigma * normal[name])
        for name, (base, slope, sigma) in tables[state]["spreads"].items()
    }
    distance, lift, los = drop.distance[:, None], drop.height[:, None] - 1.5, drop.los[:, None]
    intercept, sigma = (
        np.where(los, tables["los"]["zsd"][key], tables["nlos"]["zsd"][key])
        for key in ("intercept", "sigma")
    )
    mean_log_zsd = np.maximum(-0.5, -2.1 * distance / 1000 - 0.01 * lift + intercept)
    exponent = (0.208 * LOG_CARRIER - 0.782) * np.log10(np.maximum(25, distance))
    offset = 7.66 * LOG_CARRIER - 5.96 - 10 ** (exponent - 0.13 * LOG_CARRIER + 2.03 - 0.07 * lift)
    k_factor = tables[state].get("k_factor_db")
    return LargeScale(
        ds=spreads["ds"],
        asd=np.minimum(spreads["asd"], 104),
        asa=np.minimum(spreads["asa"], 104),
        zsa=np.minimum(spreads["zsa"], 52),
        zsd=np.minimum(10 ** (mean_log_zsd + sigma * normal["zsd"]), 52),
        mean_log_zsd=mean_log_zsd,
        zod_offset=np.where(los, 0, offset),
        k_db=k_factor[0] + k_factor[1] * normal["k"] if k_factor else None,
    )
