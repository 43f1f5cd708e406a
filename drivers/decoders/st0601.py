"""MISB ST 0601 packets. The frame centre that they may carry is never used as a place: we compute our own."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from drivers.decoders.base import Settings
from drivers.decoders.ber import Cut, items, length_at
from drivers.decoders.st0903 import Detections
from drivers.messages import LATEST_TIME_S, Attitude, Event, Gimbal, Position, Problem, Range, unused

KEY = bytes.fromhex("060e2b34020b01010e01030101000000")
MAX_PACKET_BYTES = 16_384
HOLD_S = 30.0
"""A sender need not repeat a value that has not changed, for this long."""

# tag: (bytes, low, high). A range that is symmetric is signed, and its lowest code marks an error.
_SCALES = {
    5: (2, 0, 360),  # platform heading
    6: (2, -20, 20),  # platform pitch
    7: (2, -50, 50),  # platform roll
    13: (4, -90, 90),  # sensor latitude
    14: (4, -180, 180),  # sensor longitude
    15: (2, -900, 19_000),  # sensor height above sea level
    16: (2, 0, 180),  # horizontal field of view
    17: (2, 0, 180),  # vertical field of view
    18: (4, 0, 360),  # sensor azimuth
    19: (4, -180, 180),  # sensor elevation
    20: (4, 0, 360),  # sensor roll
    21: (4, 0, 5_000_000),  # slant range
    23: (4, -90, 90),  # frame centre's latitude
    47: (1, 0, 255),  # flags
    75: (2, -900, 19_000),  # sensor height above the ellipsoid
    90: (4, -90, 90),  # platform pitch, full range
    91: (4, -90, 90),  # platform roll, full range
}
_TIME, _RANGE, _CENTRE, _FLAGS, _VMTI = 2, 21, 23, 47, 74
_SEGMENT, _AMEND, _HIGH, _LEAP, _CORRECTION = 100, 101, 104, 136, 137
_READ = {*_SCALES, _HIGH, _LEAP, _CORRECTION}
_MEASURED, _IMAGE_INVALID = 0x10, 0x20
_GROUPS = {"position": (13, 14, 15, 75, _HIGH), "attitude": (5, 6, 7, 90, 91), "gimbal": (18, 19, 20)}
_OTHER_DETECTOR = "the turret's own detections are left out beside other ones; klv_detections = true admits them"
_SLOW_S = 1.2  # a group that changes at least this often is being measured at that rate


def unwrap(data: bytes, at: int, checksum: str) -> tuple[int, bytes | Problem]:
    """Where to go on, and the body of the packet whose key is at `at`. Raises Cut."""
    resume = at + len(KEY)
    length, start = length_at(data, resume)
    if length > MAX_PACKET_BYTES:
        return resume, Problem("limit", f"a KLV packet claims more than {MAX_PACKET_BYTES} bytes")
    end = start + length
    if end > len(data):
        raise Cut
    if data[end - 4 : end - 2] != b"\x01\x02":
        if checksum == "required":
            return resume, Problem(
                "checksum", 'a KLV packet does not end in a checksum; checksum = "optional" admits it'
            )
    elif checksum != "ignore":
        summed = data[at : end - 2]
        if (sum(summed[::2]) * 256 + sum(summed[1::2])) & 0xFFFF != int.from_bytes(data[end - 2 : end]):
            return resume, Problem("checksum", 'a KLV packet has a wrong checksum; if all do, set checksum = "ignore"')
    return end, data[start:end]


class _Held(NamedTuple):
    time: float
    value: float


@dataclass(slots=True)
class _Pace:
    """When a group of tags last changed, and how long after the change before."""

    changed: float = -math.inf
    interval_s: float = math.inf


class Sensor:
    """One sensor's values, carried from packet to packet."""

    def __init__(self, settings: Settings) -> None:
        self._segment, self._detections = settings.klv_segment, Detections()
        self._detects = settings.klv_detections is not False
        self._held: dict[int, _Held] = {}
        self._paces = {name: _Pace() for name in _GROUPS}
        self._clock = 0.0

    def read(self, body: bytes, now: float | None) -> list[Event]:
        tags, events = self._tags(body)
        stamp = int.from_bytes(tags[_TIME]) / 1e6 if len(tags.get(_TIME, b"")) == 8 else 0.0
        self._clock = stamp or now or self._clock
        due, sparse = self._take(tags)
        v = {tag: held.value for tag, held in self._held.items()}
        time = round(stamp + v.get(_CORRECTION, 0) / 1e6 + v.get(_LEAP, 0), 6) if stamp else 0.0
        when = time if 0 < time <= LATEST_TIME_S else None
        if "position" in due and 13 in v and 14 in v and (v[13] or v[14]):
            height = self._latest(_HIGH, 75, 15)
            hae_m, msl_m = (None, v.get(15)) if height == 15 else (v[height], None)
            events.append(Position(v[13], v[14], hae_m, msl_m, when))
        pitch, roll = v.get(self._latest(90, 6)), v.get(self._latest(91, 7))
        if pitch is None or roll is None:
            pitch = roll = None
        if "attitude" in due and (5 in v or pitch is not None):
            events.append(Attitude(v.get(5), pitch, roll, when))
        az, el, image_roll = (
            (v[18], v[19], v.get(20)) if "gimbal" in due and 18 in v and 19 in v else (None, None, None)
        )
        hfov, vfov = (v[tag] if 0.001 <= v.get(tag, 0) <= 179 else None for tag in (16, 17))
        if az is not None or hfov:
            events.append(Gimbal(az, el, image_roll, when, hfov_deg=hfov, vfov_deg=vfov, relative_to="body"))
        sightings = self._axis(tags, v, sparse, when)
        found = self._detections.read(tags[_VMTI], when, hfov) if _VMTI in tags else []
        sightings += found if self._detects else [unused(_OTHER_DETECTOR)] * len(found)
        if int(v.get(_FLAGS, 0)) & _IMAGE_INVALID:
            return events + [unused("the sender says that its image is not valid")] * len(sightings)
        return events + sightings

    def _tags(self, body: bytes) -> tuple[dict[int, bytes], list[Event]]:
        """A segment is one of the platform's sensors, and its tags stand over the common ones."""
        found, events = list(items(body)), list[Event]()
        tags, segments = dict(found), [value for tag, value in found if tag == _SEGMENT]
        for number, segment in enumerate(segments, 1):
            if number == self._segment:
                tags |= items(segment)
            else:
                events.append(unused(f"segment {self._segment} is used, not {number}; set klv_segment to choose"))
        return tags, events + [unused("amendments to ST 0601 (tag 101) are not applied")] * (_AMEND in tags)

    def _take(self, tags: dict[int, bytes]) -> tuple[set[str], bool]:
        """Gives the groups that have a value for this instant, and whether the packet left out some that it knows.

        One that is measured more slowly than packets are sent is left to interpolation: held, it would move in steps.
        """
        now, changed = self._clock, set()
        held = self._held = {tag: each for tag, each in self._held.items() if -1 <= now - each.time <= HOLD_S}
        for tag in tags.keys() & _READ:
            before = held.pop(tag, None)
            if (value := _value(tag, tags[tag])) is not None:
                held[tag] = _Held(now, value)
                changed |= {tag} if before and before.value != value else set()
        due, sparse = set(), False
        for name, members in _GROUPS.items():
            pace = self._paces[name]
            if not changed.isdisjoint(members):
                pace.changed, pace.interval_s = now, now - pace.changed
            awaited = pace.interval_s <= _SLOW_S and 0 <= now - pace.changed < 1.5 * pace.interval_s
            due |= {name} if not awaited or not tags.keys().isdisjoint(members) else set()
            sparse |= any(tag in held and tag not in tags for tag in members)
        return due, sparse

    def _latest(self, *tags: int) -> int:
        """Of tags that say the same, the one that came last; of equals the first. If none is held, the last."""
        return max(tags, key=lambda tag: self._held[tag].time if tag in self._held else -2 + (tag == tags[-1]))

    def _axis(self, tags: dict[int, bytes], v: dict[int, float], sparse: bool, time: float | None) -> list[Event]:
        """A sender that repeats all but the range has stopped ranging. A frame centre asks for a place."""
        if _RANGE in v and (_RANGE in tags or sparse):
            return [
                Range(v[_RANGE], time, calculated=_FLAGS in v and not int(v[_FLAGS]) & _MEASURED, gives_ground=True)
            ]
        if _CENTRE in v and (_CENTRE in tags or sparse):
            return [Range(0.0, time, why_none="the packet has no slant range (tag 21), and there is no [terrain]")]
        return []


def _value(tag: int, raw: bytes) -> float | None:
    """None for an error's marker, and for the empty value that says that it is no longer known."""
    if tag not in _SCALES:
        if not 0 < len(raw) <= 8:
            return None
        if tag != _HIGH:
            return int.from_bytes(raw, signed=True)
        per_m = 2.0 ** (8 * len(raw) - 17)  # ST 1201's mapping of -900 to 40,000 m; the top bit marks a special value
        return None if raw[0] & 128 else (int.from_bytes(raw) - (-900 * per_m) % 1) / per_m - 900
    size, low, high = _SCALES[tag]
    if len(raw) != size:
        return None
    if low != -high:
        return float(low + int.from_bytes(raw) * (high - low) / (256**size - 1))
    code, top = int.from_bytes(raw, signed=True), 1 << (8 * size - 1)
    return None if code == -top else code * high / (top - 1)
