"""What both ends know: channels, pilots, rates, the GMM and its wire format."""

from common.channels.generator import ChannelPairs, generate_channels
from common.channels.reader import ChannelSet, read_channels
from common.channels.scaling import unit_power
from common.channels.variables import Limits
from common.errors import (
    ChannelFileError,
    ClusterError,
    GmmFeedbackError,
    InvalidInputError,
    LimitError,
    PayloadError,
)
from common.gmm.estimator import estimate_gmm
from common.gmm.full import FullMixture, fit_full, sample_covariance
from common.gmm.kronecker import Gmm, KroneckerMixture
from common.mimo.omp import estimate_omp
from common.mimo.pilots import dft_pilots, noise_variance, observe
from common.mimo.rates import capacity, normalized_se, spectral_efficiency, sum_rate
from common.protocol.wire import pack_gmm, unpack_gmm

__all__ = [
    "ChannelFileError",
    "ChannelPairs",
    "ChannelSet",
    "ClusterError",
    "FullMixture",
    "Gmm",
    "GmmFeedbackError",
    "InvalidInputError",
    "KroneckerMixture",
    "LimitError",
    "Limits",
    "PayloadError",
    "capacity",
    "dft_pilots",
    "estimate_gmm",
    "estimate_omp",
    "fit_full",
    "generate_channels",
    "noise_variance",
    "normalized_se",
    "observe",
    "pack_gmm",
    "read_channels",
    "sample_covariance",
    "spectral_efficiency",
    "sum_rate",
    "unit_power",
    "unpack_gmm",
]
