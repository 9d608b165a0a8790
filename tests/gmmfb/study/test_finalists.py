from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from gmmfb.config.settings import Point
from gmmfb.experiments.slot_experiment import Round, TrialResult
from gmmfb.study.budget import BudgetSearch


@pytest.mark.parametrize(("is_network", "periods"), [(False, [16, 12]), (True, [16, 12, 8])])
def test_a_networks_drops_also_try_the_best_setting_with_a_shorter_period(is_network, periods):
    point = Point(method="nr-etype2-y", max_rank=4)
    ranking = [replace(point, report_period=period) for period in (16, 12, 24, 8, 4)]
    data = SimpleNamespace(train=np.zeros((1, 1, 1, 4, 8)))
    search = BudgetSearch(SimpleNamespace(data=data), rate_for=None)
    search.rankings[point] = ranking
    for place, setting in enumerate(ranking):
        search._results[setting]["uplink"] = TrialResult(merit=100 - place, bits=0, turns=0)
    played = [Round(["uplink"], margin=1, most=0)] * 2
    coming = Round(["last"], margin=0.05, most=2, is_as_scored=True, needs_rate=is_network)
    assert [one.report_period for one in search._finalists(point, played, coming)] == periods
