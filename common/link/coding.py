"""From the SINRs of a codeword to its block errors, its MCS and its throughput.

Throughput is layers x the MCS's efficiency x (1 - block error rate), in bit/s/Hz. All functions
take SINRs as (..., subbands, layers), with 0 for a layer that is not sent, and the number of layers
that are sent, as (...) or as one number.
"""

import tomllib
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from common.lanes import kernel
from common.link.information import SINRS, information_slopes, information_table, mean_information
from common.link.mcs import BITS_PER_SYMBOL, EFFICIENCIES, MODULATIONS, TARGET_ERRORS
from common.types import Integers, Real

_MODULATION_OF = np.searchsorted(MODULATIONS, BITS_PER_SYMBOL)

# The smooth throughput takes an SINR to be uncertain by about the distance between two MCSs.
_UNCERTAINTY_DB = 0.8
_SMOOTH_POINTS = 1024  # For each modulation, evenly spaced in information.
_LEAST_SLOPE = 1e-3  # Keeps more information better, also beyond the lowest and the highest MCS.


class Approximation(NamedTuple):
    """A link's rate in closed form, for a search that cannot afford a table look-up.

    A layer carries the mean of `log(1 + min(sinr / gap, most))` over the subbands, in nats; or
    nothing, if that is below `least`.
    """

    gap: float
    most: float
    least: float


APPROXIMATIONS = {
    "shannon": Approximation(gap=1.0, most=np.inf, least=0.0),
    # The curves lie about 2.3 dB from Shannon's limit, with the mean loss between two MCSs.
    "nr": Approximation(gap=1.7, most=2 ** EFFICIENCIES[-1] - 1, least=EFFICIENCIES[0] * np.log(2)),
}


class Curves(NamedTuple):
    """Each MCS's block errors in white noise: `Phi((half_db - snr_db) / spread_db)`."""

    half_db: Real
    spread_db: Real


@cache
def curves() -> Curves:
    """Return the curves that `benchmarks/error_curves.py` measured."""
    text = resources.files(__package__).joinpath("curves.toml").read_text()
    half_db, spread_db = np.array(tomllib.loads(text)["curves"]).T
    return Curves(half_db, spread_db)


@cache
def _rising_information() -> list[tuple[Real, Real]]:
    """Return each modulation's information and SINRs in dB, up to where it no longer rises."""
    pairs = []
    for bits, information in zip(MODULATIONS, information_table().T, strict=True):
        is_rising = information < bits - 1e-6
        pairs.append((information[is_rising], 10 * np.log10(SINRS[is_rising])))
    return pairs


def _effective_snrs_db(information: Real) -> Real:
    """Return the SNR at which white noise leaves the same information, (..., modulations)."""
    snrs_db = np.empty(information.shape)
    for modulation, pair in enumerate(_rising_information()):
        snrs_db[..., modulation] = np.interp(information[..., modulation], *pair)
    return snrs_db


def block_errors(sinrs: Real, layers: Integers | int) -> Real:
    """Return the block error rate under every MCS, (..., 28)."""
    snrs_db = _effective_snrs_db(mean_information(sinrs, layers))[..., _MODULATION_OF]
    return ndtr((curves().half_db - snrs_db) / curves().spread_db)


def best_throughput(sinrs: Real, layers: Integers | int) -> Real:
    """Return the throughput under the MCS that gives most, (...)."""
    return layers * (EFFICIENCIES * (1 - block_errors(sinrs, layers))).max(axis=-1)


def choose_mcs(sinrs: Real, layers: Integers | int) -> Integers:
    """Return the highest MCS that keeps to `TARGET_ERRORS`, or else the lowest, (...)."""
    is_safe = block_errors(sinrs, layers) <= TARGET_ERRORS
    return np.where(is_safe, np.arange(len(EFFICIENCIES)), 0).max(axis=-1)


@cache
def _smooth_table() -> Real:
    """Return what each modulation's MCSs add to a layer's throughput, (points, modulations).

    Each MCS adds its efficiency less that of the one below, times its chance of getting through.
    """
    information = np.linspace(0, 1, _SMOOTH_POINTS + 1)[:, None] * MODULATIONS
    snrs_db = _effective_snrs_db(information)[:, _MODULATION_OF]
    # The best MCS moves up only once the next one nearly always gets through.
    thresholds_db = curves().half_db + curves().spread_db
    gains = np.diff(EFFICIENCIES, prepend=0) * ndtr((snrs_db - thresholds_db) / _UNCERTAINTY_DB)
    is_of_modulation = _MODULATION_OF[:, None] == np.arange(len(MODULATIONS))
    return gains @ is_of_modulation + _LEAST_SLOPE * information


@kernel
def _look_up(information: Real, table: Real, values: Real, slopes: Real) -> None:
    """Interpolate the smooth table. Write each codeword's sum, and each modulation's slope."""
    for codeword in range(len(information)):
        for modulation, bits in enumerate(MODULATIONS):
            position = information[codeword, modulation] * _SMOOTH_POINTS / bits
            row = min(max(int(position), 0), _SMOOTH_POINTS - 1)
            rise = table[row + 1, modulation] - table[row, modulation]
            values[codeword] += table[row, modulation] + (position - row) * rise
            slopes[codeword, modulation] = rise * _SMOOTH_POINTS / bits


def _smooth(sinrs: Real, layers: Integers | int) -> tuple[Real, Real]:
    information = mean_information(sinrs, layers).reshape(-1, len(MODULATIONS))
    values = np.zeros(len(information))
    slopes = np.empty_like(information)
    _look_up(information, _smooth_table(), values, slopes)
    return layers * values.reshape(sinrs.shape[:-2]), slopes


def smooth_throughput(sinrs: Real, layers: Integers | int) -> Real:
    """Return `best_throughput` with the steps between MCSs smoothed out, (...).

    This is what to expect where the SINRs are only estimated, and so what choices are made by.
    """
    return _smooth(sinrs, layers)[0]


def smooth_throughput_and_slopes(sinrs: Real) -> tuple[Real, Real]:
    """Return `smooth_throughput`, and its slope against each SINR. All layers must be sent.

    The SINRs are (codewords, subbands, layers).
    """
    _, subbands, layers = sinrs.shape
    values, by_information = _smooth(sinrs, layers)
    return values, information_slopes(sinrs, by_information / subbands)
