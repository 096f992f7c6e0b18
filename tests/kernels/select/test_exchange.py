import numpy as np

from tests.reference import phi
from tests.samples import randn
from torchquat._kernels.select.exchange import best_rows


def test_exchanges_end_where_no_single_one_helps():
    X, Y = randn(6, 25, 8), randn(6, 3, 8)

    def held(x, y, rows):
        return np.linalg.norm(phi(y) @ np.linalg.pinv(phi(x[rows])) @ phi(x[rows])) ** 2

    greedy, exchanged = (
        best_rows(X.components, Y.components, 4, None, sweeps).tolist() for sweeps in (0, 6)
    )
    assert greedy != exchanged
    for x, y, first, rows in zip(X, Y, greedy, exchanged, strict=True):
        assert held(x, y, rows) >= held(x, y, first)
        for j in range(4):  # the damping may give away a thousandth or two
            assert held(x, y, first[: j + 1]) >= 0.998 * max(
                held(x, y, [*first[:j], p]) for p in range(25)
            )
            assert held(x, y, rows) >= 0.998 * max(
                held(x, y, [*rows[:j], p, *rows[j + 1 :]]) for p in range(25)
            )
