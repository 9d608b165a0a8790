"""The built-in methods. Importing this registers them."""

from common.mimo.antennas import Panel
from gmmfb.schemes import bounds, codebooks, multi_user, nr, service
from gmmfb.schemes.registry import METHODS, find_method, method

__all__ = ["METHODS", "few_methods", "find_method", "method", "usual_methods"]
for _family in (bounds, service, codebooks, nr, multi_user):
    METHODS.add_built_in(_family.METHODS)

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


def few_methods(panel: Panel, can_refine: bool, has_slots: bool) -> list[str]:
    """Return our three kinds of report and NR's two codebooks, as far as the channels allow."""
    longer = ["refined-y", "differential-y"] if has_slots else ["refined-y"]
    of_nr = ["nr-type1-y", "nr-etype2-y"] if nr.is_defined(panel) else []
    return ["gmm", *of_nr, *(longer if can_refine else [])]


def usual_methods(
    panel: Panel, can_refine: bool, eigenvectors: bool, in_loop: bool, live: bool, budget: bool
) -> list[str]:
    """Return the methods that `compare`, or in a loop `simulate`, shows by default."""
    # NR's need an array that it defines, and a `live` base station does not take their reports.
    has_nr = nr.is_defined(panel) and not live
    if budget and can_refine:
        return ["differential-y", *(["nr-y"] if has_nr else [])]
    if in_loop and has_nr:
        return ["tuned", "nr-type1-y-turns", "nr-type1-y", "nr-etype2-y", "refined-y"]
    if in_loop:
        return ["tuned", "refined-y"]
    if eigenvectors:  # There are no pilots to observe.
        return [
            "gmm-pgd-h",
            *(["nr-type1-h", "nr-etype2-h"] if has_nr else []),
            *(["refined-h"] if can_refine else []),
        ]
    if has_nr and can_refine:
        return [*_PAPER, "nr-type1-y", "nr-etype2-y", "refined-y"]
    return list(_PAPER)
