"""The one associator: global nearest neighbour, by whatever measure it is given."""

import math
from collections.abc import Hashable, Mapping
from typing import Generic, NamedTuple, TypeVar

from fusion.tracking.assignment import assign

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
    takers = assign(log_odds)
    taken, hypotheses = {row: candidate for candidate, row in takers.items()}, {}
    for row in log_odds:
        if free := {each: odds for each, odds in log_odds[row].items() if takers.get(each, row) == row}:
            odds = free.pop(best := taken[row] if row in taken else max(free, key=free.__getitem__))
            rivals = math.log1p(sum(math.exp(min(each, 700.0)) for each in free.values()))
            hypotheses[row] = Hypothesis(best, odds, odds - rivals)
    return hypotheses
