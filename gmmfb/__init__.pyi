from .study.case import Case, Training
from .study.registry import method
from .study.run import compare, run_study

__all__ = ["Case", "Training", "compare", "method", "run_study"]
