r"""The paper's scheme, written as anyone's `Scheme`. It picks the same indices as the method `gmm`.

gmmfb compare --plugin examples/paper_scheme.py --methods gmm,paper --pilots 4,8
"""

from bs_server import fit
from gmmfb import Scheme
from mt_client import Encoder


class Paper(Scheme):
    """Sends the number of the mixture's component that is most responsible for the observation."""

    name = "paper"
    label = "The paper's scheme"
    observes = "pilots"  # `encode` gets Y = H P + N, and no channel estimate.

    def fit(self, training):
        """Fit the mixture to the uplink, and a precoder to each of its components."""
        point = training.point
        self.model = fit(
            training.train_grid,
            bits=point.bits,
            pilots=training.pilots,
            snr_db=training.levels,
            link=point.link,
            array=training.array,
            element_order=training.element_order,
            seed=training.seed,
        )

    def copy_for_terminal(self, snr_db):
        """Give each terminal an encoder for its SNR. All share the model."""
        terminal = Paper()
        terminal.model = self.model
        terminal.encoder = Encoder(self.model.gmm, snr_db)
        return terminal

    def encode(self, observation):
        """Send the index, in B bits."""
        return f"{self.encoder.encode(observation):0{self.model.gmm.bits}b}"

    def decode(self, body):
        """Look the index up in the codebook."""
        return self.model.precoder(int(body, 2), self.terminal_snr_db)[None]

    def download_bytes(self):
        """Count the mixture alone, since the codebook stays at the base station."""
        return self.model.description.download_bytes
