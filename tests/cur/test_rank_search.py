import pytest

import torchquat as tq
from tests.reference import distance, phi
from tests.samples import photograph
from torchquat._cur.rank_search import FrobeniusError, RankSearch, decibels
from torchquat._selection.registry import METHODS


@pytest.mark.parametrize("core", ["projection", "cross"])
@pytest.mark.parametrize("optimism", [2, 200])
def test_a_prediction_that_is_too_good_still_meets_the_target(core, optimism):
    class Optimistic(FrobeniusError):
        def predict(self, residual, step):
            return super().predict(residual, step) + optimism

    A = tq.from_rgb(photograph(step=8)).double()
    a, choose = A.components[None], METHODS["maxvol"].with_options()
    rows, cols, is_met = RankSearch(a, choose, core, Optimistic(a, core)).reach(decibels(0.2), 64)
    found = tq.nn.CUR(cols.shape[1], core=core)(A, (rows[0], cols[0]))
    assert is_met and distance(phi(found), phi(A)) <= 0.2
    assert optimism > 2 or cols.shape[1] < 64


def test_the_warning_points_at_the_caller():
    with pytest.warns(UserWarning, match="isn't met at rank 2") as warnings:
        tq.cur(tq.randn(9, 7), 2, rtol=0.01)
    assert warnings[0].filename == __file__
