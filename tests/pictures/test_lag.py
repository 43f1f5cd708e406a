import random

import pytest
from pytest import approx

from drivers.pictures.lag import LATE_S, Lag


def read(arrival_of, seconds, stamp_of=lambda taken: taken):
    """15 frames a second. Gives each one's error of time, if it is dated, and how long frames have been late."""
    lag, before, errors_s = Lag(), arrival_of(0), []
    for taken in (n / 15 for n in range(15 * seconds)):
        arrival = max(arrival_of(taken), before + 0.002)
        lag.update(stamp_of(taken), arrival, arrival - before - 0.002)
        errors_s += [stamp_of(taken) + lag.value_s - taken] * (lag.settled and lag.late_s <= LATE_S)
        before = arrival
    return errors_s, lag.late_for_s


def test_the_backlog_at_the_start_is_not_dated_as_new():
    errors_s, _ = read(lambda taken: max(taken, 4.0), 6)
    assert errors_s == approx([0] * len(errors_s), abs=0.005)
    assert len(errors_s) > 15


def test_a_growing_queue_makes_frames_late_and_leaves_their_times_right():
    errors_s, late_for_s = read(lambda taken: taken + max(taken - 2, 0) / 3, 75)
    assert (max(map(abs, errors_s)), late_for_s > 60) == (approx(0, abs=0.005), True)


def test_stamps_that_jump_back_date_nothing():
    errors_s, late_for_s = read(lambda taken: taken, 10, lambda taken: taken - 2 * (taken > 5))
    assert (max(map(abs, errors_s)), late_for_s) == approx((0, 5), abs=0.1)


@pytest.mark.parametrize("rate", [0.999, 1.001, 2.0])
def test_jitter_and_a_cameras_wrong_rate_do_not_add_up(rate):
    rng = random.Random(0)
    errors_s, _ = read(lambda taken: taken + rng.uniform(0, 0.04), 600, lambda taken: taken * rate)
    assert len(errors_s) > 15 * 597
    assert max(map(abs, errors_s)) < 0.041
