"""One aircraft's photos in order: their cameras, their instants, and which of them nobody aimed."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from drivers.pictures.aircraft import apart_m
from drivers.pictures.photo import Photo

_STEADY, _SURE = 3, 7
"""Even steps in a row that make a series, with the camera's pitch held and whatever it does. Assumed: a person who
aims may press evenly three times, but then moves the gimbal too.
"""
_EVEN_SHARE, _CLOCK_S = 0.2, 1.0  # a trigger by distance follows the wind; and most tags have whole seconds
_LONGEST_STEP_S, _LONGEST_TURN_S = 20.0, 60.0
_SAME_PITCH_DEG, _SAME_SPOT_M = 2.0, 3.0


def moments(photos: Iterable[Photo]) -> dict[Photo, tuple[float, str]]:
    """A camera for each lens, size and calibration. Where times are whole seconds, one camera's photos share theirs
    out, and those of one instant lie 1 ms apart. Old click files rely on both.
    """
    names, counts, named = dict[object, str](), Counter[str](), list[tuple[float, str, str, Photo]]()
    for photo in photos:
        kind = photo.lens, photo.size_px, photo.optics if photo.optics and photo.optics.centre_px else None
        if kind not in names:
            counts[photo.lens] += 1
            names[kind] = photo.lens + f"-{counts[photo.lens]}" * (counts[photo.lens] > 1)
        named.append((photo.time or 0.0, names[kind], photo.path.name, photo))
    named.sort(key=lambda each: each[:3])
    found: dict[Photo, tuple[float, str]] = {}
    for time, instant in itertools.groupby(named, lambda each: each[0]):
        for rank, (camera, own) in enumerate(itertools.groupby(list(instant), lambda each: each[1])):
            burst = [each[3] for each in own]
            found |= {photo: (round(time + k / len(burst) + rank / 1000, 6), camera) for k, photo in enumerate(burst)}
    return found


def unaimed(photos: Sequence[Photo]) -> set[Photo]:
    """Those of a timed or a mapping series, unless the laser stayed on one spot. `photos` are in order of time."""
    found, by_camera = {photo for photo in photos if photo.mapping}, defaultdict[str, list[Photo]](list)
    for photo in photos:
        by_camera[photo.camera].append(photo)
    for own in by_camera.values():
        steps = list(itertools.pairwise(own))
        for first in range(len(steps)):
            for count in (_STEADY, _SURE):
                run = steps[first : first + count]
                if len(run) == count and _is_even(run) and (count == _SURE or all(map(_holds_pitch, run))):
                    found.update(*run)
        for a, b in (*steps, *((b, a) for a, b in reversed(steps))):  # round the ends of the lanes
            if a in found and _holds_pitch((a, b)) and _seconds(a, b) < _LONGEST_TURN_S:
                found.add(b)
        found -= {photo for step in steps if _is_held(*step) for photo in step if not photo.mapping}
    return found


def _seconds(a: Photo, b: Photo) -> float:
    return abs((b.time or 0.0) - (a.time or 0.0))


def _is_even(steps: Sequence[tuple[Photo, Photo]]) -> bool:
    """In time, or in distance."""
    seconds, metres = [_seconds(a, b) for a, b in steps], [apart_m(a.position, b.position) for a, b in steps]
    even = max(seconds) - min(seconds) <= max(_EVEN_SHARE * max(seconds), _CLOCK_S) + 0.01
    return max(seconds) <= _LONGEST_STEP_S and (even or max(metres) - min(metres) < _EVEN_SHARE * max(metres))


def _holds_pitch(step: tuple[Photo, Photo]) -> bool:
    one, other = (photo.angles_deg for photo in step)
    return bool(one and other and abs(one[1] - other[1]) < _SAME_PITCH_DEG)


def _is_held(a: Photo, b: Photo) -> bool:
    """The aircraft moved on and the laser's spot did not, so somebody kept it there."""
    if not (a.range_m and b.range_m and a.angles_deg and b.angles_deg):
        return False
    travel = complex(
        (b.position.lat_deg - a.position.lat_deg) * 111_200,
        (b.position.lon_deg - a.position.lon_deg) * 111_200 * math.cos(math.radians(a.position.lat_deg)),
    )
    moved_m = abs(travel + _reach(b.range_m, b.angles_deg) - _reach(a.range_m, a.angles_deg))
    return moved_m < _SAME_SPOT_M and moved_m < 0.5 * abs(travel)


def _reach(range_m: float, angles_deg: tuple[float, float, float]) -> complex:
    """North and east."""
    yaw, pitch = map(math.radians, angles_deg[:2])
    return range_m * math.cos(pitch) * complex(math.cos(yaw), math.sin(yaw))
