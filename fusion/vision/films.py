"""The tie points of a video file, over the stretches in which something was sighted."""

from collections.abc import Callable, Iterable

import numpy as np

from drivers.messages import Ties
from drivers.pictures.film import Film
from fusion.vision.cache import Cache, version_of
from fusion.vision.tracker import CornerTracker

LEAD_S = 90.0
"""Before a sighting. By then, tracks on an orbit are as close as they get."""
_IDS_A_SECOND = 1000


def stretches_of(film: Film, sighted: Iterable[float]) -> list[tuple[int, int]]:
    """First and last frames. The sightings may be in the next video of the same camera."""
    spans: list[list[float]] = []
    for time in sorted(sighted):
        if spans and time - LEAD_S <= spans[-1][1]:
            spans[-1][1] = time
        else:
            spans.append([time - LEAD_S, time])
    frames = [(film.frame_at(start), film.frame_at(end)) for start, end in spans]
    return [(first, last) for first, last in frames if first < last]


def ties_of(film: Film, first: int, last: int, cache: Cache, tick: Callable[[], None]) -> tuple[list[Ties], int]:
    """With how many frames were missing. `tick` is called for each frame. Raises ValueError and OSError."""
    start = film.time_of(first)
    if (kept := cache.get(key := (version_of(film.path), first, last))) is None:
        tracker, reports, points = CornerTracker(None), [], list[tuple[int, float, float]]()
        missing = last + 1 - first
        for number, frame in film.video.frames(first):
            if number > last:
                break
            tick()
            missing -= 1
            if tracker.wants(time := round(film.time_of(number) - start, 3)) and (ties := tracker.take(time, frame)):
                reports.append((number, *ties.size_px, len(points), len(points) + len(ties.points)))
                points += ties.points
        cache.put(key, kept := {"reports": np.array(reports), "points": np.array(points), "missing": missing})
    base = round(start % 1e7) * _IDS_A_SECOND  # no two stretches of one camera have the same ids
    return [
        Ties(
            film.time_of(number),
            film.camera,
            (width, height),
            [(base + int(n), x, y) for n, x, y in kept["points"][a:b].tolist()],
        )
        for number, width, height, a, b in kept["reports"].tolist()
    ], int(kept["missing"])
