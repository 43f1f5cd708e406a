"""The assignment problem, by shortest augmenting paths (Jonker and Volgenant, 1987), on gated pairs alone.

Nearly every row can have its favourite, and then costs one pass over its pairs. SciPy's solvers take 0.3 ms a call to
set up, and a quarter of a second to import.
"""

import heapq
from collections.abc import Hashable, Mapping
from typing import TypeVar

Row = TypeVar("Row", bound=Hashable)
Column = TypeVar("Column", bound=Hashable)


def assign(worth: Mapping[Row, Mapping[Column, float]]) -> dict[Column, Row]:
    """The pairs of greatest total worth that use no row or column twice. A row may go without, which is worth 0."""
    takers: dict[Column, Row] = {}
    taken: dict[Row, Column] = {}
    prices: dict[Column, float] = {}
    for start in worth:
        # Dijkstra's search over the columns, by what is lost in freeing each for `start`.
        reached: dict[Column, tuple[float, Row]] = {}
        edges: list[tuple[float, int, Row, Column | None]] = []
        row, loss, order = start, 0.0, 0
        while True:
            heapq.heappush(edges, (loss, order := order + 1, row, None))
            for each, value in worth[row].items():
                if each not in reached and (gain := value - prices.get(each, 0.0)) > 0:
                    heapq.heappush(edges, (loss - gain, order := order + 1, row, each))
            loss, _, row, column = heapq.heappop(edges)
            while column in reached:
                loss, _, row, column = heapq.heappop(edges)
            if column is None or column not in takers:
                break
            reached[column], row = (loss, row), takers[column]
            loss += worth[row][column] - prices.get(column, 0.0)
        for each, (lost, _) in reached.items():
            prices[each] = prices.get(each, 0.0) + loss - lost
        while True:
            freed = taken.pop(row, None)
            if column is not None:
                takers[column], taken[row] = row, column
            if freed is None:
                break
            column, row = freed, reached[freed][1]
    return takers
