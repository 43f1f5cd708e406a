import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from fusion.tracking.assignment import assign


@pytest.mark.parametrize("ties", [False, True])
def test_the_total_is_scipys(ties):
    rng = np.random.default_rng(0)
    for _ in range(400):
        table = rng.normal(1, 2, rng.integers(1, 14, 2)).round(0 if ties else 9)
        gated = rng.random(table.shape) < rng.uniform(0.1, 1)
        takers = assign({i: {j: table[i, j] for j in np.flatnonzero(row)} for i, row in enumerate(gated)})
        useful = np.maximum(table * gated, 0)
        assert len(set(takers.values())) == len(takers)
        assert all(useful[i, j] > 0 for j, i in takers.items())
        best = useful[linear_sum_assignment(useful, maximize=True)].sum()
        assert sum(table[i, j] for j, i in takers.items()) == pytest.approx(best)
