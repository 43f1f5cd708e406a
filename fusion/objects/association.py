"""The one associator: global nearest neighbour, by whatever measure it is given."""

import math
from collections.abc import Hashable, Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np

Row = TypeVar("Row", bound=Hashable)
Candidate = TypeVar("Candidate", bound=Hashable)


class Hypothesis(NamedTuple, Generic[Candidate]):
    """`log_odds` are against a new object, and `margin` is against that and the other candidates together."""

    candidate: Candidate
    log_odds: float
    margin: float


def associate(log_odds: Mapping[Row, Mapping[Candidate, float]]) -> dict[Row, Hypothesis[Candidate]]:
    """Give each row at most one candidate, and each candidate at most one row, so that the whole is likeliest.

    The measure is each gated pair's log odds against the row being new. A row whose hypothesis has none above 0 is
    new, and that candidate is only its nearest miss. What another row has taken is no rival.
    """
    takers: dict[Candidate, Row] = {}
    wishes = {row: max(odds, key=odds.__getitem__) for row, odds in log_odds.items() if odds}
    for row, best in wishes.items():
        if log_odds[row][best] > 0 and takers.setdefault(best, row) != row:
            takers = _assigned(log_odds)
            break
    taken, hypotheses = {row: candidate for candidate, row in takers.items()}, {}
    for row in wishes:
        if free := {each: odds for each, odds in log_odds[row].items() if takers.get(each, row) == row}:
            odds = free.pop(best := taken[row] if row in taken else max(free, key=free.__getitem__))
            rivals = math.log1p(sum(math.exp(min(each, 700.0)) for each in free.values()))
            hypotheses[row] = Hypothesis(best, odds, odds - rivals)
    return hypotheses


def _assigned(log_odds: Mapping[Row, Mapping[Candidate, float]]) -> dict[Candidate, Row]:
    from scipy.optimize import linear_sum_assignment  # it is slow to import, and most replays never need it

    rows, candidates = list(log_odds), list(dict.fromkeys(each for odds in log_odds.values() for each in odds))
    table, columns = np.zeros((len(rows), len(candidates))), {each: k for k, each in enumerate(candidates)}
    for k, odds in enumerate(log_odds.values()):
        for candidate, value in odds.items():
            table[k, columns[candidate]] = max(value, 0.0)
    pairs = zip(*(each.tolist() for each in linear_sum_assignment(table, maximize=True)), strict=True)
    return {candidates[j]: rows[i] for i, j in pairs if table[i, j] > 0}
