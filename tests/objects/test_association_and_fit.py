import itertools
import math

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from fusion.objects.association import associate
from fusion.objects.fit import fit, fit_independent


@given(st.lists(st.dictionaries(st.sampled_from("abcd"), st.floats(-5, 9)), max_size=4))
def test_the_assignment_is_the_best_of_all(rows):
    chosen = [each for each in associate(dict(enumerate(rows))).values() if each.log_odds > 0]
    ways = itertools.permutations([*"abcd", None, None, None], len(rows))
    best = max(sum(max(row.get(pick, 0), 0) for row, pick in zip(rows, way, strict=True)) for way in ways)
    assert len({each.candidate for each in chosen}) == len(chosen)
    assert sum(each.log_odds for each in chosen) == pytest.approx(best)


def test_a_rival_costs_margin_unless_another_row_has_it():
    assert associate({1: {"a": 3.0, "b": 2.0}})[1].margin == pytest.approx(3 - math.log(1 + math.exp(2)))
    assert associate({1: {"a": 3.0, "b": 2.0}, 2: {"b": 5.0}})[1] == ("a", 3.0, 3.0)


def test_the_fit_is_that_of_whitened_least_squares():
    rng = np.random.default_rng(0)
    root, places, design = rng.normal(size=(12, 12)), rng.normal(size=(4, 3)), np.tile(np.eye(3), (4, 1))
    place, covariance, _ = fit(places, np.linalg.solve(root @ root.T, design).reshape(4, 3, 3))
    whitened = np.linalg.solve(root, design)
    assert place == pytest.approx(scipy.linalg.lstsq(whitened, np.linalg.solve(root, places.ravel()))[0])
    assert covariance == pytest.approx(np.linalg.inv(whitened.T @ whitened))


def test_platforms_that_disagree_give_a_wider_error_and_an_absent_one_counts_for_nothing():
    places = np.array([[[0, 0, 0], [1, 0, 0]], [[0, 0, 0], [20, 0, 0]], [[0, 0, 0], [9, 9, 9]]], float)
    place, covariance = fit_independent(places, np.tile(np.eye(3), (3, 2, 1, 1)), np.array([[1, 1], [1, 1], [1, 0.0]]))
    assert place[:, 0] == pytest.approx([0.5, 10, 0])
    assert covariance[:, 0, 0] == pytest.approx([0.6, 50.1, 1])
