from .study.case import Case, Feedback, Training
from .study.methods import method
from .study.run import run_study
from .study.tables import compare, simulate

__all__ = ["Case", "Feedback", "Training", "compare", "method", "run_study", "simulate"]
