"""Tells a spreadsheet's day numbers from seconds, in a table that gives its time no unit."""

from drivers.messages import Event, Observation, Problem, Range

_FIRST_DAY, _LAST_DAY = 36_526, 73_051  # the years 2000 to 2099
_MOST_ROWS = 50
_LEAST_STEP_S = 0.0009  # no table of ours has rows faster than 1 kHz; as days, this is 78 s
_CAUSE = (
    'time looks like a spreadsheet\'s day numbers; if so, set units = { time = "days" } on the source, '
    'and if it is seconds, units = { time = "s" }'
)


class DayNumbers:
    """One such number is as good a count of seconds, so the first rows are held until their steps tell."""

    def __init__(self) -> None:
        self._days: bool | None = None
        self._times: set[float] = set()
        self._held: list[tuple[int, list[Event]]] = []

    @property
    def holding(self) -> bool:
        return bool(self._held)

    def screen(self, events: list[Event], line: int) -> list[Event]:
        """Takes one row's events, and gives those that are due."""
        if self._days is not None:
            return _refused(events, line) if self._days else events
        self._times.update(each.time for each in events if each.time is not None and not isinstance(each, Problem))
        if not self._times:
            return events
        self._held.append((line, events))
        low, high = min(self._times), max(self._times)
        undecided = low >= _FIRST_DAY and high <= _LAST_DAY and high - low < 1 and len(self._held) < _MOST_ROWS
        return [] if undecided else self.release()

    def release(self) -> list[Event]:
        if not self._held:
            return []
        times, low, high = self._times, min(self._times), max(self._times)
        crowded = high - low < _LEAST_STEP_S * (len(times) - 1)
        whole_seconds = all(abs(time * 86_400 - round(time * 86_400)) < 0.002 for time in times)
        fine = any(round(time, 6) != time for time in times)
        self._days = low >= _FIRST_DAY and high <= _LAST_DAY and (crowded or (whole_seconds and fine))
        held, self._held = self._held, []
        return [event for line, events in held for event in self.screen(events, line)]


def _refused(events: list[Event], line: int) -> list[Event]:
    if all(isinstance(each, Problem) or each.time is None or each.time > _LAST_DAY for each in events):
        return events
    return [Problem("malformed", _CAUSE, line, any(isinstance(each, Observation | Range) for each in events))]
