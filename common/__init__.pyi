from .channels.generator import ChannelPairs, generate_channels
from .channels.path_loss import at_own_snrs
from .channels.reader import ChannelSet, read_channels
from .channels.scaling import unit_power
from .channels.variables import Limits
from .errors import (
    ChannelFileError,
    ClusterError,
    GmmFeedbackError,
    GmmFeedbackWarning,
    InvalidInputError,
    LimitError,
    PayloadError,
)
from .gmm.estimator import estimate_gmm
from .gmm.full import FullMixture, fit_full, sample_covariance
from .gmm.kronecker import Gmm, KroneckerMixture
from .link.merit import throughput
from .mimo.omp import estimate_omp
from .mimo.pilots import dft_pilots, noise_variance, observe, scale_observation
from .mimo.predictor import Predictor
from .mimo.rates import capacity, normalized_se, sgcs, spectral_efficiency, sum_rate
from .nr.doppler import Doppler
from .nr.etype2 import ETypeII
from .nr.etype2_report import DopplerReport, ETypeIIReport
from .nr.portsel import PortSelection
from .nr.portsel_pilots import uplink_pilots
from .nr.portsel_report import PortSelectionReport
from .nr.type1 import TypeI, TypeIReport
from .protocol.chain import Chain
from .protocol.refinement import pack_refinement, unpack_refinement
from .protocol.wire import pack_gmm, unpack_gmm
from .refine.refinement import Refinement

__all__ = [
    "Chain",
    "ChannelFileError",
    "ChannelPairs",
    "ChannelSet",
    "ClusterError",
    "Doppler",
    "DopplerReport",
    "ETypeII",
    "ETypeIIReport",
    "FullMixture",
    "Gmm",
    "GmmFeedbackError",
    "GmmFeedbackWarning",
    "InvalidInputError",
    "KroneckerMixture",
    "LimitError",
    "Limits",
    "PayloadError",
    "PortSelection",
    "PortSelectionReport",
    "Predictor",
    "Refinement",
    "TypeI",
    "TypeIReport",
    "at_own_snrs",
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
    "pack_refinement",
    "read_channels",
    "sample_covariance",
    "scale_observation",
    "sgcs",
    "spectral_efficiency",
    "sum_rate",
    "throughput",
    "unit_power",
    "unpack_gmm",
    "unpack_refinement",
    "uplink_pilots",
]
