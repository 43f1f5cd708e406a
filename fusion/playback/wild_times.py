"""Takes the messages out of a log whose times cannot be right."""

import operator
import statistics
from collections.abc import Callable

from drivers.messages import Problem
from drivers.times import DAY_S, GPS_EPOCH_S, format_iso
from fusion.alignment.intake import Entry, is_sighting

_JUMP_S, _LATE_S = 60.0, 10.0  # within these, a file is merely out of order
_ERA_S = 5 * 365 * DAY_S  # a clock that was never set, or rolled over, is further off than any two drives of one file
_HOMECOMING = 10
_LONGEST_S, _MOST_KEPT = 300.0, 100_000  # what stays away for longer is a gap in the log, or a clock that stepped


class WildTimes:
    """A stretch that jumps away from the log's time, and then jumps back, is wild. So is one from another era.

    It keeps the first `head` messages back, to learn the log's era and whether it is in order at all. A wild sighting
    is still owed its answer.
    """

    def __init__(self, report: Callable[[Problem, int], None], head: int) -> None:
        self._report, self._head_size = report, head
        self._head: list[Entry] | None = []
        self._era: float | None = None
        self._ordered = True
        self._home: float | None = None
        self._away: list[Entry] = []
        self._back: list[Entry] = []

    @property
    def holding(self) -> bool:
        return self._head is not None or bool(self._away)

    def __call__(self, entries: list[Entry]) -> list[Entry]:
        if self._head is not None:
            self._head += entries
            return self._begin() if len(self._head) >= self._head_size else []
        if entries and self._home is not None and not self._away:
            times = list(map(operator.itemgetter(0), entries))
            if max(map(abs, map(operator.sub, times, [self._home, *times]))) <= _JUMP_S:
                self._home = times[-1]
                return entries
        return [kept for entry in entries for kept in self._take(entry)]

    def finish(self) -> list[Entry]:
        entries = self._begin() if self._head is not None else []
        return entries + self._settle(wild=len(self._back) > len(self._away))

    def _begin(self) -> list[Entry]:
        head, self._head = self._head or [], None
        times = [time for time, _, message in head if type(message) is not Problem]
        dated = [time for time in times if time > GPS_EPOCH_S]
        self._era = statistics.median_low(dated) if dated and len(dated) >= 0.1 * len(times) else None
        backs = [back_s for back_s in map(operator.sub, times, times[1:]) if back_s > _LATE_S]
        self._ordered = len(backs) <= 0.35 * len(times) and sum(s < _JUMP_S for s in backs) <= 0.02 * len(times)
        return self(head[:1]) + self(head[1:])  # the first gives the rest a time to be compared with

    def _take(self, entry: Entry) -> list[Entry]:
        time, source, message = entry
        if isinstance(message, Problem):
            return [entry]
        if self._era and abs(time - self._era) > _ERA_S:
            cause = f"a {type(message).__name__.lower()} is dated {_day(time)}, in a log of {_day(self._era)}"
            cause += "; for times from a video's start, set time_offset_s" * (time < 30 * DAY_S)
            self._report(problem := Problem("malformed", cause, sighting=is_sighting(message)), 1)
            return [(self._home or self._era, source, problem)] * problem.sighting
        if self._home is None or not self._ordered or (not self._away and abs(time - self._home) <= _JUMP_S):
            self._home = time
            return [entry]
        away = self._away or [entry]
        lasted_s = abs(away[-1][0] - away[0][0])
        if abs(time - away[-1][0]) > _JUMP_S and -_LATE_S <= time - self._home <= _JUMP_S + lasted_s:
            self._back.append(entry)
            return self._settle(wild=True) if len(self._back) == _HOMECOMING else []
        self._away.append(entry)
        return self._settle(wild=False) if lasted_s > _LONGEST_S or len(self._away) > _MOST_KEPT else []

    def _settle(self, wild: bool) -> list[Entry]:
        away, back, self._away, self._back = self._away, self._back, [], []
        if not wild:
            self._home = away[-1][0] if away else self._home
            return back + away
        self._home = back[-1][0]
        if all(is_sighting(message) for *_, message in back):  # they may simply have been written late
            return away + back
        kept = [entry for entry in away if is_sighting(entry[2])]
        if count := len(away) - len(kept):
            off_s, near = away[0][0] - back[0][0], format_iso(self._home)
            cause = f"near {near}, {count} messages are stamped {off_s:+.0f} s from those around them"
            self._report(Problem("malformed", cause), count)
        return kept + back


def _day(time: float) -> str:
    return format_iso(min(max(time, 0.0), 1e10))[:10]
