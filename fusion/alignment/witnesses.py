"""Holds the instruments that measure one thing against each other: who is in doubt, by how much, and since when."""

import math
from collections import defaultdict, deque
from collections.abc import Hashable, Iterator, Mapping
from typing import Generic, NamedTuple, TypeVar, cast

from fusion.alignment.comparison import CONFIRMED_S, Comparison, Reading
from fusion.alignment.fault_log import Dispute, FaultLog
from fusion.alignment.series import HISTORY_S, Patience, Series, Span, Uncovered
from fusion.config import Config
from fusion.results import Sensor

T = TypeVar("T")
Key = tuple[str, str]
"""A source and an instrument, and perhaps more."""

STEP_S = 0.5
_PAIR_MEMORY_S = 600.0  # ten times as long as a receiver's errors last
_VELOCITY_MEMORY_S = 60.0  # a velocity's bias of 0.1 m/s then makes 6 m
_VELOCITY_WANDER_MPS = 0.03  # one sigma of that bias
_LAPSE_S = 600.0  # how long a dispute outlasts a silent witness, and a jump counts against an instrument
_WIDER = 1.25  # doubts rise in such steps, since the tracker works its filter out anew for each sigma
_VERDICTS_KEPT = 256  # two minutes of them, if each differs from the last


class Pair(NamedTuple):
    """With no `other`, an instrument is held against its own velocity. Each `way` of comparing has its own mean."""

    one: Key
    other: Key | None
    sensor: Sensor
    way: str = ""


class Verdict(NamedTuple):
    """`doubts` are the sigmas to add to an instrument's own. The `blamed` are used only where no other can be."""

    doubts: Mapping[tuple[Hashable, Sensor], float]
    blamed: frozenset[Hashable]


AGREED = Verdict({}, frozenset())


class Witnesses(Generic[T]):
    """They are compared at fixed instants, as poses are asked for, so how a log is read changes nothing.

    Of two in a dispute, the one with more witnesses against it is blamed. Those are other sources, its own velocity,
    and its own course if it alone jumped. One source has one vote, since its sentences may all be one device's.
    """

    def __init__(self, config: Config, feeds: Mapping[Hashable, Series[T]]) -> None:
        self.active = False
        """Whether there is anything to compare."""
        self.log = FaultLog(config.adjustment.enabled)
        self._config, self._feeds = config, cast(Mapping[Key, Series[T]], feeds)
        self._comparisons: dict[Pair, Comparison] = {}
        self._jumped: dict[Key, float] = {}
        self._left_velocity: dict[Key, float] = {}
        """When each last did. That still counts once the velocity's own drift has grown to hide it."""
        self._verdicts = deque[tuple[float, Verdict]](maxlen=_VERDICTS_KEPT)
        self._next = -math.inf

    def follow(self, time: float) -> None:
        """For each epoch of the receiver in use. Its clock may have stepped either way."""
        if self.active:
            if not -2 * HISTORY_S < time - self._next < HISTORY_S:
                self._restart(time)
            self.at(time)

    def at(self, time: float) -> Verdict:
        """That of the first comparison at or after the instant, or else of the latest."""
        if not self.active:
            return AGREED
        while self._next < time + STEP_S < self._next + HISTORY_S and self._all_heard(self._next):
            self._compare(self._next)
            self._next += STEP_S
        for since, verdict in reversed(self._verdicts):
            if since < time + STEP_S:
                return verdict
        return AGREED

    def _readings(self, time: float) -> Iterator[tuple[Pair, Reading]]:
        """It also notes who has `_jumped`."""
        raise NotImplementedError

    def _settled_until(self, series: Series[T]) -> float:
        return series.times[-1]

    def _span(self, key: Key, time: float) -> Span[T] | None:
        try:
            return self._feeds[key].span(time, Patience.NONE)
        except Uncovered:
            return None

    def _restart(self, time: float) -> None:
        """Disputes stand, since a step of the clock mends nothing."""
        before, self._next = self._next, time // STEP_S * STEP_S
        if self._next < before:
            for each in self._comparisons.values():
                each.shift(self._next - before)
            self._jumped.clear()
            self._left_velocity.clear()
            self._verdicts = deque([(-math.inf, each) for _, each in list(self._verdicts)[-1:]], _VERDICTS_KEPT)

    def _all_heard(self, time: float) -> bool:
        """An instrument is waited for until the others are a gap ahead."""
        ends = [self._settled_until(series) - time for series in self._feeds.values() if series.times]
        gap_s = self._config.timing.max_gap_s
        ahead = [end for end in ends if end >= 0]
        return bool(ahead) and (min(ahead) > gap_s or not any(-gap_s < end < 0 for end in ends))

    def _compare(self, time: float) -> None:
        comparisons = self._comparisons
        for pair, reading in self._readings(time):
            if pair not in comparisons:
                memory_s, wander = (_PAIR_MEMORY_S, 0.0) if pair.other else (_VELOCITY_MEMORY_S, _VELOCITY_WANDER_MPS)
                comparisons[pair] = Comparison(round(memory_s / STEP_S), wander)
            comparisons[pair].take(time, reading)
        for pair, each in list(comparisons.items()):
            if time - each.read_at > (_LAPSE_S if each.confirmed or not each.size else CONFIRMED_S):
                del comparisons[pair]
        differing = {pair: each for pair, each in comparisons.items() if each.size or each.since is not None}
        self._left_velocity |= {pair.one: time for pair, each in differing.items() if each.confirmed and not pair.other}
        verdict = self._verdict(differing) if differing else AGREED
        if verdict != (self._verdicts[-1][1] if self._verdicts else AGREED):
            self._verdicts.append((time, verdict))
        self.log.note(self._dispute(differing, verdict.blamed) if differing else None)

    def _verdict(self, differing: dict[Pair, Comparison]) -> Verdict:
        against = defaultdict[Key, set[object]](set)
        sides = [(pair.one, pair.other, pair.sensor, each) for pair, each in differing.items()]
        sides += [(other, one, sensor, each) for one, other, sensor, each in sides if other]
        for one, other, _, each in sides:
            if each.since is None:
                continue
            against[one].add(other[:1] if other else "velocity")
            if self._left_velocity.get(one, -math.inf) >= each.since:
                against[one].add("velocity")
            if other and self._jumped_alone(one, other, each.since):
                against[one].add("course")
        blamed = frozenset(
            one
            for one, other, _, each in sides
            if other and each.since is not None and len(against[one]) > len(against[other])
        )
        doubts: dict[tuple[Hashable, Sensor], float] = {}
        for one, other, sensor, each in sides if self._config.adjustment.enabled else ():
            if each.size and (one in blamed or other not in blamed):
                doubt = _WIDER ** math.ceil(math.log(each.size, _WIDER))
                doubts[one, sensor] = max(doubts.get((one, sensor), 0.0), doubt)
        return Verdict(doubts, blamed)

    def _jumped_alone(self, one: Key, other: Key, since: float) -> bool:
        """If the other has jumped too, however long before, this one may have been the first to come back."""
        own, others = (self._jumped.get(key, -math.inf) - since for key in (one, other))
        return own > -CONFIRMED_S and others < -_LAPSE_S

    def _dispute(self, differing: dict[Pair, Comparison], blamed: frozenset[Hashable]) -> Dispute | None:
        """The one that says most: between two instruments, with one of them blamed, and the largest."""
        confirmed = [(pair, each) for pair, each in differing.items() if each.confirmed]
        if not confirmed:
            return None
        pair, worst = max(
            confirmed, key=lambda p: (bool(p[0].other), (p[0].one in blamed) != (p[0].other in blamed), p[1].size)
        )
        one, other = (pair.other, pair.one) if pair.other and pair.other in blamed else pair[:2]
        return Dispute(
            min(each.since or 0.0 for _, each in confirmed),
            max(each.differed_at for _, each in confirmed),
            pair.sensor,
            worst.size,
            self._name(one),
            other and self._name(other),
            one in blamed and other not in blamed,
        )

    def _name(self, key: Key) -> str:
        shared = key[1] and sum(other[0] == key[0] for other in self._feeds) > 1
        return f"'{key[0]}' ({key[1]})" if shared else f"'{key[0]}'"
