"""`--start` and `--end`."""

import logging
import math
from collections.abc import Iterator

from drivers.times import format_iso
from fusion.results import Lasting, Rejected, Result, moment_of

log = logging.getLogger("fusion")

_RELATIVE_BELOW_S = 1e6


def window(
    batches: Iterator[list[Result]], start: float | None, end: float | None, in_order: bool = True
) -> Iterator[list[Result]]:
    """Only the results between two times. One under a million is seconds from the first result.

    The engine still runs from the beginning, so these are the very results of a whole replay. Unless they are
    `in_order`, it also runs to the end.
    """
    first, last, beyond, given = math.nan, -math.inf, 0, False
    early: list[Result] = []
    for results in batches:
        if math.isnan(first):  # a rejection's time may be the very thing that is wrong with it
            early += results
            times = [r.time for r in early if r.time and not isinstance(r, Lasting | Rejected)]
            if not times and len(early) < 10_000:
                continue
            first, results = times[0] if times else early[-1].time, early
        low, high = _bounds(first, start, end)
        yield (inside := [result for result in results if low <= moment_of(result) <= high])
        given, last = given or bool(inside), max([last, *(r.time for r in results if not isinstance(r, Rejected))])
        for result in results:
            beyond = beyond + 1 if moment_of(result) > high + 5 else 0
        if beyond > 50 and in_order and given:
            return
    if math.isnan(first):
        low, high = _bounds(next((result.time for result in early if result.time), 0.0), start, end)
        yield [result for result in early if low <= moment_of(result) <= high]
    elif not given and first <= last:
        span = f"from {format_iso(first)} to {format_iso(last)}, which is {last - first:.0f} s"
        log.warning("--start and --end leave nothing: the log runs %s", span)


def _bounds(first: float, start: float | None, end: float | None) -> tuple[float, float]:
    return (
        -math.inf if start is None else start + first * (start < _RELATIVE_BELOW_S),
        math.inf if end is None else end + first * (end < _RELATIVE_BELOW_S),
    )
