"""NR's LDPC chain from Sionna, bit by bit: encode, modulate, add noise, demap and decode."""

import numpy as np
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Demapper, Mapper

from common.link.mcs import BITS_PER_SYMBOL, EFFICIENCIES

SYMBOLS = 1092
"""In a block. They divide evenly among 13 subbands and 1 to 4 layers, and even the highest MCS
fits in one LDPC code block."""
DECODER_ITERATIONS = 20
LOWEST_RATE_INVERSE = 5  # Sionna's encoder stops at rate 1/5, where NR starts to repeat bits.


class Chain:
    """The chain of one MCS."""

    def __init__(self, mcs):
        self.bits_per_symbol = int(BITS_PER_SYMBOL[mcs])
        self.information_bits = int(SYMBOLS * EFFICIENCIES[mcs])
        sent_bits = SYMBOLS * self.bits_per_symbol
        self._coded_bits = min(sent_bits, LOWEST_RATE_INVERSE * self.information_bits)
        self._coded_bits -= self._coded_bits % self.bits_per_symbol
        # NR's rate matching reads a circular buffer, so a very low rate repeats the codeword.
        self._sent_positions = torch.arange(sent_bits) % self._coded_bits
        self._encoder = LDPC5GEncoder(
            self.information_bits, self._coded_bits, num_bits_per_symbol=self.bits_per_symbol
        )
        self._decoder = LDPC5GDecoder(self._encoder, num_iter=DECODER_ITERATIONS)
        self._mapper = Mapper("qam", self.bits_per_symbol)
        self._demapper = Demapper("app", "qam", self.bits_per_symbol)

    def transmit(self, blocks, rng):
        """Draw information bits, and return them with their symbols, (blocks, SYMBOLS)."""
        bits = torch.from_numpy(rng.integers(2, size=(blocks, self.information_bits))).float()
        return bits, self._mapper(self._encoder(bits)[:, self._sent_positions]).numpy()

    def errors(self, bits, received, noise_variances):
        """Decode equalised symbols (blocks, SYMBOLS), and tell for each block if it is wrong."""
        symbols = torch.from_numpy(received.astype(np.complex64))
        variances = torch.from_numpy(np.broadcast_to(noise_variances, received.shape).astype("f4"))
        llrs = torch.zeros(len(received), self._coded_bits)
        llrs.index_add_(1, self._sent_positions, self._demapper(symbols, variances))
        return (self._decoder(llrs) != bits).any(dim=1).numpy()


def white_noise(shape, rng):
    """Draw from CN(0, 1)."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5
