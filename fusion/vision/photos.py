"""One camera's photos of one flight, tied together: features, matches, and then an adjustment of each block."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

from drivers.pictures.photo import Photo
from fusion.adjustment.block import Exposure, Matches, adjust
from fusion.adjustment.corners import clearance_m
from fusion.adjustment.tied import TiedPhoto
from fusion.geolocation.pose import Pose
from fusion.terrain.ground import Ground
from fusion.vision.cache import Cache, code_of, version_of
from fusion.vision.features import Features, features_of, match, searched_size
from fusion.vision.neighbours import blocks_of, neighbours_of

_AT_ONCE = 32  # photos that are opened between two rounds of matching
_SOLVING_SHARE = 0.25  # of the time
_SIGMA_PX = 0.3  # of a feature, at the size that is searched. Real photos' scatter is found, and counts if it is larger

Pair = tuple[int, int]


class Workshop(NamedTuple):
    """`progress` is told the share that is done."""

    ground: Ground | None
    cache: Cache
    pool: Executor
    progress: Callable[[float], None]


class Roll:
    """`photos` are in order of time, each with the raw pose of its tags. `unreadable` ones could not be decoded."""

    def __init__(self, photos: Sequence[Photo], poses: Sequence[Pose], workshop: Workshop) -> None:
        self._photos, self._poses, self._shop = photos, poses, workshop
        self.unreadable: list[Photo] = []
        self._marks: dict[int, str] = {}

    def tie(self, needed: Iterable[int]) -> Iterator[tuple[int, TiedPhoto]]:
        """Those of the needed photos that tie. Only they and the photos around them are opened."""
        shop, neighbours = self._shop, neighbours_of(self._poses, self._shop.ground)
        blocks = [block for block in blocks_of(self._poses, neighbours, needed) if block[1][1:]]
        code = code_of("adjustment"), code_of("geolocation")
        keys = [(code, core, [self._description(each) for each in block]) for core, block in blocks]
        missing = []
        for (core, block), key in zip(blocks, keys, strict=True):
            if (kept := shop.cache.get(key)) is None:
                missing.append(
                    (core, block, key, [(a, b) for a in block for b in sorted(neighbours[a]) if a < b and b in block])
                )
            else:
                yield from ((each, tied) for each in core if (tied := TiedPhoto.from_arrays(kept, str(each))))
        matches = self._matches({pair for *_, pairs in missing for pair in pairs})

        def solved(job: tuple[list[int], list[int], object, list[Pair]]) -> dict[int, TiedPhoto]:
            core, block, key, pairs = job
            own = {(block.index(a), block.index(b)): matches[a, b] for a, b in pairs if (a, b) in matches}
            found = adjust(
                [self._exposure(each) for each in block], own, [block.index(each) for each in core], shop.ground
            )
            tied = {block[place]: each for place, each in found.items()}
            if not set(self.unreadable).intersection(self._photos[each] for each in block):
                shop.cache.put(
                    key, {name: value for n, each in tied.items() for name, value in each.arrays(str(n)).items()}
                )
            return tied

        # An elevation model is read on one thread only.
        for number, found in enumerate((map if shop.ground else shop.pool.map)(solved, missing), 1):
            shop.progress(1 - _SOLVING_SHARE * (1 - number / len(missing)))
            yield from found.items()

    def _exposure(self, number: int) -> Exposure:
        photo, pose = self._photos[number], self._poses[number]
        sigma = _SIGMA_PX * pose.rig.size_px[0] / searched_size(photo.size_px)[0] / pose.rig.lens(pose.zoom).focal_px[0]
        return Exposure(pose, sigma, photo.range_m or math.nan)

    def _description(self, number: int) -> object:
        """All that a photo brings to its block."""
        pose, ground = self._poses[number], self._shop.ground
        terrain = ground and (ground.sigma_m, ground.cell_m, clearance_m(pose, ground))
        optics = pose.rig.lens(pose.zoom), pose.rig.size_px, pose.focal_scale, pose.aspect_scale, pose.range_scale
        return number, self._mark(number), pose.time, pose.lens, pose.camera_from_ecef, pose.shared, optics, terrain

    def _mark(self, number: int) -> str:
        if number not in self._marks:
            try:
                self._marks[number] = version_of(self._photos[number].path)
            except OSError:
                self._marks[number] = ""
        return self._marks[number]

    def _matches(self, pairs: set[Pair]) -> dict[Pair, Matches]:
        """A photo's features are held only until its last neighbour has come."""
        shop, matches, features = self._shop, dict[Pair, Matches](), dict[int, Features | None]()
        keys = {pair: (self._mark(pair[0]), self._mark(pair[1])) for pair in pairs}
        for pair in sorted(pairs):
            if (kept := shop.cache.get(keys[pair])) is not None:
                pairs.remove(pair)
                matches |= {pair: kept["places"]} if kept else {}
        waiting = Counter(each for pair in pairs for each in pair)
        order = sorted(waiting)
        for start in range(0, len(order), _AT_ONCE):
            shop.progress((1 - _SOLVING_SHARE) * start / len(order))
            batch = order[start : start + _AT_ONCE]
            features |= zip(batch, shop.pool.map(self._features, batch), strict=True)
            self.unreadable += [self._photos[each] for each in batch if not features[each]]
            ready = sorted(pair for pair in pairs if batch[0] <= pair[1] <= batch[-1])
            jobs = {
                (a, b): shop.pool.submit(match, one, other)
                for a, b in ready
                if (one := features[a]) and (other := features[b])
            }
            for pair, job in jobs.items():
                shop.cache.put(keys[pair], {} if (found := job.result()) is None else {"places": found})
                matches |= {} if found is None else {pair: found}
            waiting.subtract(each for pair in ready for each in pair)
            features = {number: each for number, each in features.items() if waiting[number]}
        return matches

    def _features(self, number: int) -> Features | None:
        try:
            return features_of(self._photos[number].path, self._photos[number].size_px)
        except ValueError:
            return None
