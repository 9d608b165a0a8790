"""The built-in methods, one file per family. Importing this registers them."""

from bs_server.design.settings import MOST_REFINED_SUBBANDS
from gmmfb.study.data import StudyData
from gmmfb.study.methods import bounds, lloyd, multi_user, nr, paper, refined, schemes  # noqa: F401
from gmmfb.study.methods.schemes import learned_pilots
from gmmfb.study.registry import method, reserve_names

__all__ = ["learned_pilots", "method", "usual_methods"]
reserve_names()

_PAPER = [
    "uniform",
    "eigenspace",
    "no-feedback",
    "gmm-pgd-h",
    "gmm-lau-h",
    "gmm-pgd-y",
    "lloyd-pgd-h",
    "lloyd-lau-h",
    "lloyd-pgd-gmm",
    "lloyd-pgd-scov",
    "lloyd-pgd-omp",
    "tuned",
]


def usual_methods(data: StudyData, in_loop: bool, live: bool) -> list[str]:
    """Return the methods that `compare`, or in a loop `simulate`, shows by default."""
    # NR's need an array that it defines, and a `live` base station does not take their reports.
    has_nr = nr.is_defined(data.panel) and not live
    if in_loop and has_nr:
        return ["tuned", "nr-type1-y-turns", "nr-type1-y", "nr-etype2-y", "refined-y"]
    if in_loop:
        return ["tuned", "refined-y"]
    can_refine = data.train.shape[2] == data.eval.shape[2] <= MOST_REFINED_SUBBANDS
    if data.eigenvectors:  # There are no pilots to observe.
        return [
            "gmm-pgd-h",
            *(["nr-type1-h", "nr-etype2-h"] if has_nr else []),
            *(["refined-h"] if can_refine else []),
        ]
    if has_nr and can_refine:
        return [*_PAPER, "nr-type1-y", "nr-etype2-y", "refined-y"]
    return list(_PAPER)
