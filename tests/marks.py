"""A warning of ours fails a test, unless the test provokes it and says so with one of these."""

import pytest


def _provokes(words):
    return pytest.mark.filterwarnings(f"ignore:.*({words}):common.GmmFeedbackWarning")


far_snr = _provokes("is far from the model's")
no_array = _provokes("covariance does not fit")
poor_model = _provokes("(barely beats|worse than) no feedback|are too few")
odd_values = _provokes("never negative|terminal antennas and only|equal norm|power sits in")
poor_scheme = _provokes("conjugates of the precoders|have a mean power of|never sent a report")
