from .api import compare, simulate, simulate_network
from .fitting.training import SchemeTraining, Training
from .reporting.comparison import Comparison
from .schemes.case import Case, Feedback
from .schemes.catalogue import method
from .schemes.scheme import Scheme
from .study.run import run_study
from .terminal.estimator import ChannelEstimator

__all__ = [
    "Case",
    "ChannelEstimator",
    "Comparison",
    "Feedback",
    "Scheme",
    "SchemeTraining",
    "Training",
    "compare",
    "method",
    "run_study",
    "simulate",
    "simulate_network",
]
