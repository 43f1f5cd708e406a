"""Picks one of several instruments that measure the same thing."""

from collections.abc import Callable, Collection, Hashable
from typing import Generic, TypeVar

from fusion.alignment.series import Patience, Series, Uncovered

T = TypeVar("T")

MAX_INSTRUMENTS = 16
_CLEARLY_BETTER = 0.7
_TRIAL_S = 3.0


class Choice(Generic[T]):
    """Keeps to the current instrument until it fails, or another has been clearly better and steady for 3 s.

    Two instruments disagree by their errors, so changing between them at each sample would zigzag.
    """

    def __init__(self, error: Callable[[T], float]) -> None:
        self.feeds: dict[Hashable, Series[T]] = {}
        self._error = error
        self.current: Series[T] | None = None
        self._first_asked: float | None = None

    def enrol(self, key: Hashable, series: Series[T]) -> None:
        if len(self.feeds) < MAX_INSTRUMENTS:
            self.feeds[key] = series
            self.current = self.current or series

    def at(self, time: float, patience: Patience, blamed: Collection[Hashable] = ()) -> Series[T] | None:
        """The instrument to use, a `blamed` one last. If none covers the instant, the current one will say why."""
        if len(self.feeds) < 2:
            return self.current
        reach = Patience.NONE if patience is Patience.NONE else Patience.EXTRAPOLATE
        errors = {
            series: error
            for series in self.feeds.values()
            if (error := self._error_at(series, time, reach)) is not None
        }
        if blamed:
            unsound = [self.feeds.get(key) for key in blamed]
            errors = {series: error for series, error in errors.items() if series not in unsound} or errors
        if self._first_asked is None:
            self._first_asked = time
        if errors and self.current not in errors:
            self.current = min(errors, key=errors.__getitem__)
        elif self.current in errors:
            starting = 0 <= time - self._first_asked < _TRIAL_S
            better = [s for s in errors if errors[s] < _CLEARLY_BETTER * errors[self.current]]
            proven = [s for s in better if starting or s.steady_s(time, _TRIAL_S) >= _TRIAL_S]
            self.current = min(proven, key=errors.__getitem__, default=self.current)
        return self.current

    def key_of(self, series: Series[T] | None) -> Hashable:
        return next((key for key, each in self.feeds.items() if each is series), None)

    def _error_at(self, series: Series[T], time: float, patience: Patience) -> float | None:
        try:
            return self._error(series.span(time, patience).first)
        except Uncovered:
            just_begun = len(series.times) == 1 and patience is not Patience.NONE and 0 < time - series.times[0] < 1
            return self._error(series.samples[0]) if just_begun else None
