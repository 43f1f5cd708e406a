"""The faults of one run: how each begins, which side of it places take, and how it ends."""

import math
from dataclasses import dataclass

from fusion.adjustment.alarms import Alarms, Episode
from fusion.adjustment.changes import Changes, Key, key_of
from fusion.adjustment.diagnosis import Diagnosis
from fusion.adjustment.modes import least_fault
from fusion.alignment.jumps import Jump
from fusion.geodesy.evaluate import RAD
from fusion.geolocation.corrections import HEADING, HEIGHT
from fusion.geolocation.pose import Shared
from fusion.geolocation.repairs import COVERING_SIGMAS, LEVEL, Change
from fusion.results import Sensor

_JUMP_SIGMA_M = 0.7  # a receiver's drift across three samples, and a vehicle's turn in that time
_JUMP_SIGMA_RAD = 0.3 * RAD  # likewise of a heading, with a tenth of a second's turn
_SAME_JUMP_S = 1.5  # the landmarks may show a jump before the instrument's next sample has confirmed it
_SPOOF_M = 100.0  # assumed: no steady receiver is ever this far off by itself, so such a jump is never forgiven
_ROUGH_SHARE = 0.3  # of a jump across an outage, what may be the vehicle's own way
_SETTLING_S, _STEADY_S = 5.0, 30.0
"""Assumed: a receiver's first fixes jump about, and that is no fault. Its course is trusted after the second."""
_HELD_S, _HELD_STEADY = 600.0, 3.0
"""Assumed: a receiver is believed again this long after the last word against it, or once it has kept its new course so
many times as long as its old one.
"""
_LAPSE_S = 20.0  # assumed: in this time a vehicle has left the steel, or the zoom may have been touched again
_AT_REST_MPS = 0.08  # half the slowest creep that can be told from a receiver's drift

_POSITION: Key = "position", None


@dataclass(slots=True)
class _Open:
    """`believed_at` is when a sensor that is in dispute is taken at its word again."""

    episode: Episode
    believed_at: float = math.inf
    rough: bool = False


class Faults:
    def __init__(self, slots: int, alarms: Alarms) -> None:
        self.changes, self._alarms, self._open = Changes(slots), alarms, dict[Key, _Open]()
        self._steady_since: float | None = None

    def faulty(self) -> set[tuple[Sensor, bool]]:
        """The sensors that are at fault now. With True, one that has crept, and so will stop or turn."""
        crept = any(change.ramp and change.until == math.inf for change in self.changes.estimated.changes)
        return {(sensor, ramp) for sensor, _ in self._open for ramp in {False, crept}}

    def add(self, found: Diagnosis) -> None:
        """Where the landmarks have measured a jump that was only roughly known, theirs takes its place."""
        first, key = found.changes[0], key_of(found.changes[0])
        if key == _POSITION and (opened := self._open.get(key)) and opened.rough and not first.ramp:
            opened.rough, opened.episode.carried, opened.episode.size = False, True, 0.0
            self.changes.keep(
                [place for place, c in enumerate(self.changes.repairs.changes) if c.applied or c.until < math.inf]
            )
        self.changes.extend([c._replace(disputed=c.slot in LEVEL, adrift=c.ramp) for c in found.changes])
        episode = Episode(*key, first.onset, crept=first.ramp, rivals=found.rivals)
        self._open.setdefault(key, _Open(episode, first.onset + _HELD_S if key == _POSITION else math.inf))
        if key == _POSITION and math.hypot(*(change.size for change in found.changes)) > _SPOOF_M:
            self._open[key].believed_at = math.inf

    def add_jump(self, jump: Jump, shared: Shared, landmarks: bool) -> bool:
        """Places stay on the old side if that was steady and has `landmarks`. True if they leave those behind."""
        slot, changes = HEADING if jump.yaw_deg else LEVEL[0], self.changes.repairs.changes
        if any(
            c.slot == slot and c.prior and not c.prior[0] and abs(c.onset - jump.time) < _SAME_JUMP_S for c in changes
        ):
            return False
        steady_s = jump.time - (jump.time if self._steady_since is None else self._steady_since)
        carried = any(c.slot == slot and c.applied and c.until == math.inf for c in changes)
        applied = carried or (landmarks and steady_s >= _STEADY_S)
        if not jump.yaw_deg and steady_s < _SETTLING_S and _POSITION not in self._open:
            self._steady_since = jump.time
            return True
        if jump.yaw_deg:
            self._add_measured(HEADING, jump.time, -jump.yaw_deg * RAD, _JUMP_SIGMA_RAD, applied)
            episode = Episode("heading", None, jump.time, sure=True, carried=applied, size=jump.yaw_deg * RAD)
            believed_at = math.inf if applied else jump.time + _held_s(steady_s)
            self._open.setdefault(("heading", None), _Open(episode, believed_at))
            return not applied
        if jump.rough and carried and _POSITION in self._open:  # what was repaired may be over by now
            self._end(_POSITION, jump.time, sound=False)
        self._add_position(jump, shared, applied and not jump.rough, steady_s)
        self._steady_since = jump.time
        return not (applied or jump.rough)

    def lasting_jump(self, time: float) -> Jump | None:
        """The position's error, for the next run. One that is only roughly known is not handed on again."""
        if not (opened := self._open.get(_POSITION)) or opened.rough or self._alarms.is_fleeting(opened.episode):
            return None
        north_m, east_m = (-self.changes.repairs.total(time)[list(LEVEL)]).tolist()
        return Jump(opened.episode.onset, (north_m, east_m, 0.0))

    def recall(self, jump: Jump, time: float) -> None:
        """The last run's. It may have ended since, so it is covered, and only for a while."""
        self._add_position(jump, Shared(0.0, 0.0, 0.0, 0.0, 1.0, 1.0), applied=False, steady_s=0.0)
        self._open[_POSITION].believed_at = time + _HELD_S

    def _add_position(self, jump: Jump, shared: Shared, applied: bool, steady_s: float) -> None:
        north, east, down = jump.ned_m
        self.changes.extend(
            [
                Change(
                    slot, jump.time, size, (size, _JUMP_SIGMA_M) if applied else None, applied=applied, disputed=True
                )
                for slot, size in zip(LEVEL, (-north, -east), strict=True)
            ]
        )
        upright, level_m = abs(down) >= least_fault("height", shared) and not jump.rough, math.hypot(north, east)
        if not jump.rough:
            self._add_measured(HEIGHT, jump.time, down, _JUMP_SIGMA_M, applied)
        if upright:
            self._open.setdefault(("height", None), _Open(Episode("height", None, jump.time, sure=True, size=-down)))
        if level_m > least_fault("position", shared) or not upright:
            held_s = _HELD_S if applied else _held_s(steady_s)
            held_s = math.inf if level_m > _SPOOF_M and steady_s >= _STEADY_S else held_s
            opened = self._open.setdefault(_POSITION, _Open(Episode(*_POSITION, jump.time, sure=True), -math.inf))
            opened.believed_at, opened.episode.carried = max(opened.believed_at, jump.time + held_s), applied
            opened.rough |= jump.rough

    def _add_measured(self, slot: int, time: float, size: float, sigma: float, applied: bool) -> None:
        """Unless it is `applied`, the reading is followed, with an error that covers the other side."""
        prior = (size, sigma) if applied else (0.0, abs(size) / COVERING_SIGMAS + sigma)
        self.changes.extend([Change(slot, time, prior[0], prior)])

    def witnessed(self, time: float, known_since: float, surveyed: bool) -> None:
        """Landmarks are in view, of which the oldest is `known_since`. A surveyed one settles any dispute."""
        if (opened := self._open.get(_POSITION)) and known_since < opened.episode.onset:
            opened.believed_at = max(opened.believed_at, time + _HELD_S)
        if surveyed and any(change.disputed and change.prior for change in self.changes.repairs.changes):
            self.changes.amend(lambda c: c._replace(disputed=False) if c.prior else c)

    def believe_again(self, time: float) -> bool:
        """Whether places go back to the receiver's own word now."""
        if believed := _POSITION in self._open and time > self._open[_POSITION].believed_at:
            self._end(_POSITION, time, sound=False)
        return believed

    def end_untold(self, time: float) -> float | None:
        """Steps too new to have been told are over: they were one bad frame, or half way. Gives their first onset."""
        untold = {key: each.episode.onset for key, each in self._open.items() if self._alarms.is_fleeting(each.episode)}
        for key in untold:
            del self._open[key]
        first = min(untold.values(), default=None)
        if first is not None:
            self.changes.amend(
                lambda c: c._replace(until=min(c.until, time), prior=None, disputed=False) if c.onset >= first else c
            )
        return first

    def review(self, time: float, seen: float, shared: Shared) -> None:
        """End what is over, and tell the rest. Landmarks were last `seen` then."""
        self._steady_since = time if self._steady_since is None else self._steady_since
        self._open_others(time, shared)
        for key, opened in list(self._open.items()):
            own = [change for change in self.changes.repairs.changes if key_of(change) == key and change.until > time]
            total = self.changes.repairs.total(time)[sorted({change.slot for change in own})]
            rate = math.hypot(*(sum(c.size for c in own if c.ramp and c.slot == slot) for slot in LEVEL))
            small = math.hypot(*total) < least_fault(key[0], shared) / 2 and rate < _AT_REST_MPS
            if not own:
                self._alarms.withdraw(self._open.pop(key).episode)
            elif small and not self.changes.is_unknown(key, time, least_fault(key[0], shared) / 2):
                self._end(key, time, sound=True)
            elif (
                key != _POSITION and time > opened.believed_at and math.hypot(*total) < least_fault(key[0], shared)
            ) or (opened.rough and math.hypot(*total) < _ROUGH_SHARE * opened.episode.size):
                self._end(key, time, sound=False)
            else:
                opened.episode.disputed = any(change.disputed for change in own)
                self._alarms.tell(opened.episode, -total, seen)
                if (
                    key != _POSITION
                    and time - seen > _LAPSE_S
                    and not self.changes.is_unknown(key, time, math.hypot(*total) / 3)
                ):
                    sigma = math.hypot(*total) / COVERING_SIGMAS
                    self.changes.extend(
                        [Change(slot, time, 0.0, (0.0, sigma)) for slot in sorted({c.slot for c in own})]
                    )

    def forget(self, time: float) -> None:
        """The sensors' clock has stepped back from this time, so no onset means anything any more."""
        for key in list(self._open):
            self._end(key, time, sound=False)
        self._steady_since = None
        self.changes.keep([])

    def _open_others(self, time: float, shared: Shared) -> None:
        """A receiver jumps in height too. That is a fault of its own if large, and otherwise ends with the jump."""
        key: Key = "height", None
        if key not in self._open and (
            own := [c for c in self.changes.repairs.changes if c.slot == HEIGHT and c.until > time]
        ):
            if abs(self.changes.repairs.total(time)[HEIGHT]) > least_fault("height", shared):
                self._open[key] = _Open(Episode(*key, own[0].onset, sure=True))
            elif _POSITION not in self._open:
                self.changes.amend(lambda change: change._replace(until=time) if change in own else change)

    def _end(self, key: Key, time: float, sound: bool) -> None:
        """A sensor that is `sound` again has shown which side of its fault was right."""

        def ended(change: Change) -> Change:
            if key_of(change) != key:
                return change
            change = change._replace(until=min(change.until, time))
            return change._replace(applied=True, disputed=False) if sound and change.until > episode.onset else change

        episode = self._open.pop(key).episode
        self.changes.amend(ended)
        self._alarms.end(episode, time, sound)


def _held_s(steady_s: float) -> float:
    return min(_HELD_STEADY * max(steady_s, _STEADY_S), _HELD_S)
