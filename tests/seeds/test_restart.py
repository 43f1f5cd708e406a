import numpy as np
import pytest

from tests.flights import inside
from tests.restarts import between, second_flights

pytestmark = pytest.mark.slow
SEEDS = range(20)


def test_after_a_swap_the_first_half_minute_is_sharp_and_honest():
    kept, afresh = (second_flights(SEEDS, carried, seconds=30) for carried in (True, False))
    assert 0.85 <= inside(kept) <= 0.98
    assert (np.median(kept[:, 1:], axis=0) < 0.6 * np.median(afresh[:, 1:], axis=0)).all()


@pytest.mark.parametrize(("key", "size"), [("pitch_deg", 2.0), ("heading_deg", 3.5)])
def test_a_change_between_flights_does_not_leave_the_bound_wrong_for_long(key, size):
    rows = second_flights(SEEDS, changed=lambda seed: {key: size * (-1) ** seed}, seconds=50)
    assert inside(between(rows, 20, 50)) >= 0.82
