"""A network's units: how wide a subband is, how long a slot lasts, and how strong the noise is."""

from typing import NamedTuple

from common.channels.uma.taps import SLOT_SECONDS

_BLOCK_KHZ = 180
_BLOCK_ELEMENTS_PER_SECOND = 12 * 14_000


class Units(NamedTuple):
    """What turns bits per symbol into Mbit/s. The median SNR is that without interference."""

    subband_khz: float = 720
    slot_seconds: float = SLOT_SECONDS
    median_snr_db: float | None = None

    @property
    def blocks_per_subband(self) -> float:
        """The resource blocks of a subband."""
        return self.subband_khz / _BLOCK_KHZ

    @property
    def block_elements(self) -> float:
        """The resource elements of a resource block in one slot."""
        return _BLOCK_ELEMENTS_PER_SECOND * self.slot_seconds
