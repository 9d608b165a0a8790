from .methods.case import Case, Feedback
from .methods.catalogue import method
from .methods.scheme import Scheme
from .methods.training import Training
from .study.comparison import Comparison
from .study.run import run_study
from .study.tables import compare, simulate, simulate_network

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
