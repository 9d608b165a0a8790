from .api import compare, simulate, simulate_network
from .fitting.training import Training
from .reporting.comparison import Comparison
from .schemes.catalogue import method
from .schemes.functions import Case, Feedback
from .schemes.scheme import Scheme
from .study.run import run_study

__all__ = [
    "Case",
    "Comparison",
    "Feedback",
    "Scheme",
    "Training",
    "compare",
    "method",
    "run_study",
    "simulate",
    "simulate_network",
]
