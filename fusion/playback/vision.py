"""A replay's first look at its pictures: which are needed, and what their tie points give."""

import bisect
import contextlib
import functools
import itertools
import math
import os
import statistics
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path

from drivers.messages import Observation, Range, Ties
from drivers.pictures.film import Film
from drivers.pictures.photo import Photo
from fusion.adjustment.tied import GROSS_YAW_DEG, TiedPhoto
from fusion.alignment.aligner import Aligner
from fusion.alignment.intake import Entry
from fusion.alignment.takeoffs import Takeoffs
from fusion.alignment.waiting import Frame
from fusion.config.schema import Config
from fusion.geolocation.pose import Pose
from fusion.playback.plan import Plan
from fusion.results import Refusal
from fusion.terrain.ground import Ground
from fusion.vision import NOT_INSTALLED, is_installed
from fusion.vision.cache import Cache
from fusion.vision.films import stretches_of, ties_of
from fusion.vision.photos import Roll, Workshop

_PAUSE_S, _SAME_TAKEOFF_M = 600.0, 3.0  # after a landing, a barometer has another error
_MOST_NAMED, _STRAY_SIGMAS, _LEAST_STRAY_M = 20, 3.0, 2.0
_FEW_FRAMES = 60  # a seek in MPEG-TS may pass over the frames up to the next key frame
_PROBE, _TIME = "a probe of the pose", itemgetter(0)


@dataclass(slots=True)
class Seen:
    """`poses` are those of the tied photos, and `ties` the videos' in order of time. `words` are for the summary."""

    poses: list[Pose] = field(default_factory=list)
    ties: list[Entry] = field(default_factory=list)
    words: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def look(
    plan: Plan,
    config: Config,
    ground: Ground | None,
    entries: Iterable[list[Entry]],
    progress: Callable[[float], None],
    every_photo: bool,
) -> Seen:
    """`entries` are a reading of the plan's logs that is thrown away."""
    photos = [each for each in plan.pictures if isinstance(each, Photo)]
    films = [each for each in plan.pictures if isinstance(each, Film)]
    if not (config.uses_vision and (photos[1:] or films)):
        return Seen()
    if not is_installed():
        return Seen(words=[NOT_INSTALLED])
    survey, seen = _Survey(config, ground, photos, plan.album.offset_s), Seen()
    survey.read(entries)
    share = 0.5 if photos and films else 1.0
    with _workshop(config, ground) as shop:
        if needed := [
            photo for photo in survey.poses if every_photo or config.vision.every_photo or photo in survey.needed
        ]:
            _tie_photos(seen, survey, needed, shop._replace(progress=lambda done: progress(share * done)))
        _track_films(seen, survey, films, shop._replace(progress=lambda done: progress(1 - share * (1 - done))))
    return seen


def tie_one(
    photo: Photo, photos: Iterable[Photo], raw: Callable[[Photo], Pose | None], config: Config, ground: Ground | None
) -> Pose | None:
    """With no more of its aircraft's `photos` than it needs."""
    if not (config.uses_vision and is_installed()):
        return None
    poses = dict[Photo, Pose]()
    for each in next((roll for roll in _rolls(sorted(photos, key=lambda p: p.time or 0.0)) if photo in roll), ()):
        with contextlib.suppress(Refusal):
            poses |= {each: pose} if (pose := raw(each)) and pose.rig.lens(pose.zoom) else {}
    if photo not in poses or len(poses) < 2:
        return None
    with _workshop(config, ground) as shop:
        found = list(Roll(list(poses), list(poses.values()), shop).tie([list(poses).index(photo)]))
    return found[0][1].pose(poses[photo], ground) if found else None


@contextlib.contextmanager
def _workshop(config: Config, ground: Ground | None) -> Iterator[Workshop]:
    cache = Cache(Path(config.vision.cache) if config.vision.cache else None)
    pool = ThreadPoolExecutor(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count())
    try:
        yield Workshop(ground, cache, pool, lambda done: None)
    finally:
        pool.shutdown(cancel_futures=True)
    cache.trim()


class _Survey:
    """Each photo's raw pose, which photos have sightings, and when each camera has any."""

    def __init__(self, config: Config, ground: Ground | None, photos: Sequence[Photo], offset_s: float) -> None:
        self.poses, self.needed, self.sighted = dict[Photo, Pose](), set[Photo](), defaultdict[str, set[int]](set)
        self._aligner = Aligner(config, takeoffs := Takeoffs(config, ground))
        self._aligner.sensors.mute()
        takeoffs.muted, self._photos = True, sorted(photos, key=lambda photo: photo.time or 0.0)
        self.only_camera = next(iter(self._aligner.sensors.cameras))
        self._probes: list[Entry] = [
            (
                round((photo.time or 0.0) + offset_s, 6),
                "",
                Observation(0.5, 0.5, camera=photo.camera, frame=number, label=_PROBE),
            )
            for number, photo in enumerate(self._photos)
        ]

    def read(self, entries: Iterable[list[Entry]]) -> None:
        for batches in itertools.chain(
            map(self._aligner.ingest, with_more(entries, self._probes)), [self._aligner.close()]
        ):
            for frame in (each for batch in batches for each in batch if isinstance(each, Frame)):
                self._take(frame)

    def _take(self, frame: Frame) -> None:
        sightings = [*frame.ranged, *frame.unranged]
        probe = next((each for each in sightings if isinstance(each, Observation) and each.label is _PROBE), None)
        if probe and probe.frame is not None:
            with contextlib.suppress(Refusal):
                frame.pose.rig.lens(frame.pose.zoom)
                self.poses[photo := self._photos[probe.frame]] = frame.pose
                if any(each is not probe and not (isinstance(each, Range) and each.unaimed) for each in sightings):
                    self.needed.add(photo)
        elif any(isinstance(each, Observation) for each in sightings):
            self.sighted[frame.pose.rig.name].add(math.ceil(frame.pose.time))


def with_more(batches: Iterable[list[Entry]], more: Sequence[Entry]) -> Iterator[list[Entry]]:
    """Both are in order of time, and so is the result. What is later than the last batch is left out."""
    start = 0
    for entries in batches:
        if (end := bisect.bisect_right(more, entries[-1][0], start, key=_TIME)) > start:
            entries = sorted([*entries, *more[start:end]], key=_TIME)
        start = end
        yield entries


def _rolls(photos: Iterable[Photo]) -> Iterator[list[Photo]]:
    """Those of one camera and one flight."""
    by_camera = defaultdict[str, list[list[Photo]]](list)
    for photo in photos:
        rolls = by_camera[photo.camera]
        if not rolls or not _is_same_flight(rolls[-1][-1], photo):
            rolls.append([])
        rolls[-1].append(photo)
    return (roll for rolls in by_camera.values() for roll in rolls if roll[1:])


def _is_same_flight(one: Photo, other: Photo) -> bool:
    takeoffs_m = [
        (each.hae_m or each.msl_m or 0.0) - (each.above_takeoff_m or 0.0)
        for each in (one.position, other.position)
        if each.barometric
    ]
    return (
        abs((other.time or 0.0) - (one.time or 0.0)) < _PAUSE_S
        and max(takeoffs_m, default=0) - min(takeoffs_m, default=0) < _SAME_TAKEOFF_M
    )


def _tie_photos(seen: Seen, survey: _Survey, needed: Sequence[Photo], shop: Workshop) -> None:
    wanted, tied, done = set(needed), dict[Photo, TiedPhoto](), 0

    def progress(before: int, count: int, share: float) -> None:
        shop.progress((before + share * count) / len(wanted))

    for photos in _rolls(survey.poses):
        if own := [number for number, photo in enumerate(photos) if photo in wanted]:
            part = shop._replace(progress=functools.partial(progress, done, len(own)))
            roll, done = Roll(photos, [survey.poses[photo] for photo in photos], part), done + len(own)
            tied |= {photos[number]: each for number, each in roll.tie(own)}
            if names := _listed(photo.path.name for photo in roll.unreadable):
                seen.warnings.append(f"these photos cannot be decoded, and keep their tags: {names}")
    seen.poses = [each.pose(survey.poses[photo], shop.ground) for photo, each in tied.items()]
    words = f"{len(tied)} of the {len(needed)} photos that are needed were tied to their neighbours"
    if tied:
        moved_m = statistics.median(each.moved_m(survey.poses[photo]) for photo, each in tied.items())
        turned_deg = statistics.median(abs(each.yaw_deg) for each in tied.values())
        focal = statistics.median(each.focal[0] for each in tied.values()) - 1
        words += f", which moved them by a median {moved_m:.1f} m and {turned_deg:.1f}°"
        words += f", and the focal length by {100 * focal:+.1f} %"
    if untied := [photo.path.name for photo in needed if photo not in tied]:
        words += f"; these keep their tags: {_listed(untied)}"
    seen.words.append(words)
    moves_m = {photo: each.moved_m(survey.poses[photo]) for photo, each in tied.items()}
    limits_m = {photo: max(_STRAY_SIGMAS * survey.poses[photo].shared.horizontal_m, _LEAST_STRAY_M) for photo in tied}
    if strays := [f"{photo.path.name} ({m:.0f} m)" for photo, m in moves_m.items() if m > limits_m[photo]]:
        seen.warnings.append(f"the pictures put these photos far from their GPS tags: {_listed(sorted(strays))}")
    if wrong := [
        f"{p.path.name} ({abs(tied[p].yaw_deg):.0f}°)"
        for p in needed
        if p in tied and abs(tied[p].yaw_deg) > GROSS_YAW_DEG
    ]:
        seen.warnings.append(
            f"the pictures show that the yaw of {len(wrong)} photo{'s' * bool(wrong[1:])} was wrong, "
            f"and it is repaired: {_listed(wrong)}"
        )


def _listed(names: Iterable[str]) -> str:
    every = list(names)
    return ", ".join(every[:_MOST_NAMED]) + f" and {len(every) - _MOST_NAMED} more" * (len(every) > _MOST_NAMED)


def _track_films(seen: Seen, survey: _Survey, films: Sequence[Film], shop: Workshop) -> None:
    stretches = [
        (film, *each)
        for film in films
        for each in stretches_of(film, survey.sighted[film.camera or survey.only_camera])
    ]
    frames, counter, over = sum(last + 1 - first for _, first, last in stretches), itertools.count(1), threading.Event()
    done = [0]

    def tick() -> None:
        if over.is_set():
            raise ValueError("it was interrupted")
        done[0] = next(counter)

    jobs = {shop.pool.submit(ties_of, *each, shop.cache, tick): each[0] for each in stretches}
    try:
        while wait(jobs, 0.2).not_done:
            shop.progress(done[0] / frames)
    finally:
        over.set()
    found: list[Ties] = []
    for job, film in jobs.items():
        try:
            ties, missing = job.result()
            found += ties
            seen.warnings += [f"{missing} frames of {film.path.name} cannot be decoded"] * (missing > _FEW_FRAMES)
        except (ValueError, OSError) as error:
            seen.warnings.append(f"{film.path.name} gives no tie points: {error}")
    seen.ties = [(ties.time, "", ties) for ties in sorted(found, key=lambda ties: ties.time)]
