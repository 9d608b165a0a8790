from .study.case import Case, Feedback, Training
from .study.comparison import Comparison
from .study.methods import method
from .study.run import run_study
from .study.scheme import Scheme
from .study.tables import compare, simulate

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
]
