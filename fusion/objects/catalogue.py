"""A set of finds that can be searched by place."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fusion.geolocation.corrections import Estimate
from fusion.objects.identity import Judge, may_be_one, reach_m
from fusion.objects.item import Item

_RIVALS = 4  # the nearest that are weighed; where more could be the object, none is believed anyway

Ranking = list[tuple[float, Item]]
"""Log odds against a new object, the best first."""


class Catalogue:
    """One pass over an array of 5,000 places takes less than weighing a single pair, so there is no tree."""

    def __init__(self, judge: Judge) -> None:
        self._judge = judge
        self._rows: dict[Item, int] = {}
        self._items: list[Item] = []
        self._table = np.empty((64, 5))
        """Each one's ECEF, its reach, and whether it is restless."""

    def __contains__(self, item: Item) -> bool:
        return item in self._rows

    def __iter__(self) -> Iterator[Item]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: Item) -> None:
        """Add a settled item, or note its new place."""
        if item not in self._rows:
            if len(self._items) == len(self._table):
                self._table = np.concatenate([self._table, self._table])
            self._rows[item] = len(self._items)
            self._items.append(item)
        self._table[self._rows[item]] = *item.ecef, reach_m(item), item.restless

    def discard(self, item: Item) -> None:
        if (row := self._rows.pop(item, None)) is not None and (last := self._items.pop()) is not item:
            self._items[row], self._rows[last], self._table[row] = last, row, self._table[len(self._items)]

    def rank(self, item: Item, estimate: Estimate) -> Ranking:
        table = self._table[: len(self._items)]
        offsets = table[:, :3] - item.ecef
        ranges_m = np.sqrt(np.vecdot(offsets, offsets))
        if item in self._rows:
            ranges_m[self._rows[item]] = math.inf
        rows = np.flatnonzero(ranges_m < table[:, 3] + reach_m(item, standing=True))
        near = (self._items[row] for row in rows[np.argsort(ranges_m[rows], kind="stable")].tolist())
        rivals = itertools.islice((other for other in near if may_be_one(item, other)), _RIVALS)

        def crowd(radius_m: float, restless: bool) -> int:
            return int(np.count_nonzero((ranges_m < radius_m) & (table[:, 4] == restless)))

        odds = [(self._judge.log_odds(item, other, estimate, crowd), other) for other in rivals]
        return sorted(odds, key=lambda pair: -pair[0])


def margin(ranking: Ranking) -> float:
    """Log odds of the best against all else, a new object included."""
    return (
        ranking[0][0] - float(np.logaddexp.reduce([0.0, *(odds for odds, _ in ranking[1:])])) if ranking else -math.inf
    )
