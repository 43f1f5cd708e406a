"""A replay's pictures of all aircraft in one row, and the names by which finds know them."""

import functools
from collections import Counter
from collections.abc import Iterable

from drivers.pictures.album import Picture
from drivers.pictures.film import Film
from drivers.pictures.owners import Owned
from drivers.pictures.reel import Reel
from fusion.playback.plan import Plan
from fusion.recording.work import Work, folders_around
from fusion.results import InPicture

_MOST_NAME = 256
_STILL_S, _MOST_STEP = 2.0, 240  # at a searching speed, a picture moves by well under its own size in this time


class Shelf:
    """`plans` are those with pictures, and `aircraft` has each picture's place among them."""

    def __init__(self, plans: Iterable[Plan]) -> None:
        self.plans = [plan for plan in plans if plan.pictures]
        self.aircraft = {picture: number for number, plan in enumerate(self.plans) for picture in plan.pictures}
        self.reel = Reel({picture: plan.album.offset_s for plan in self.plans for picture in plan.pictures})

    @functools.cached_property
    def names(self) -> dict[Picture, str]:
        """With as many folders as it takes to tell them apart."""
        names, left, depth = dict[Picture, str](), list(self.aircraft), 1
        while left:
            tails = {picture: "/".join(picture.path.absolute().parts[-depth:]) for picture in left}
            counts = Counter(tails.values())
            left = [each for each in left if counts[tails[each]] > 1 and depth < len(each.path.absolute().parts)]
            names, depth = names | tails, depth + 1
        return {picture: name[-_MOST_NAME:].encode(errors="replace").decode() for picture, name in names.items()}

    def work(self) -> Work:
        """It is yet to be read."""
        given = (path for plan in self.plans for path in plan.reviews)
        return Work(given, folders_around(each.path for each in self.aircraft), lambda spot: bool(self.owner(spot)))

    def step_of(self, picture: Picture) -> int:
        """How many of a video's frames are shown, and counted as looked at, together."""
        if not isinstance(picture, Film) or len(picture.video) < 2:
            return 1
        length_s = picture.time_of(last := len(picture.video) - 1) - picture.time_of(0)
        return min(max(round(_STILL_S * last / max(length_s, 1e-3)), 1), _MOST_STEP)

    def still_of(self, owned: Owned) -> Owned:
        """The one that stands for it."""
        return owned._replace(frame=owned.frame and owned.frame - owned.frame % self.step_of(owned.picture))

    @functools.cached_property
    def stills(self) -> list[Owned]:
        """Each photo, and a frame for each two seconds of video."""
        return [
            Owned(picture, frame)
            for picture in self.reel.pictures
            for frame in (range(0, len(picture.video), self.step_of(picture)) if isinstance(picture, Film) else [None])
        ]

    def looked_at(self, work: Work) -> set[Owned]:
        return {self.still_of(owned) for spot in list(work.looked) if (owned := self.owner(spot))}

    def words_on(self, work: Work) -> str:
        video = ", with two seconds of video as one" * any(each.frame is not None for each in self.stills)
        looked = f"{len(self.looked_at(work))} of {len(self.stills)} pictures were looked at{video}"
        others = f"; finds that are left out, as their pictures are not here: {work.left_out}" * bool(work.left_out)
        return f"{looked}; the work is in {', '.join(map(str, work.files))}{others}"

    def plan_of(self, picture: Picture) -> Plan:
        return self.plans[self.aircraft[picture]]

    def spot(self, owned: Owned, x: float = 0.5, y: float = 0.5) -> InPicture:
        fingerprint = self.plan_of(owned.picture).album.fingerprints[owned.picture]
        return InPicture(self.names[owned.picture], fingerprint, owned.frame, round(x, 6), round(y, 6))

    def owner(self, spot: InPicture) -> Owned | None:
        """Photos of one instant and place may share a fingerprint. Their names then choose."""
        found = list({p: None for plan in self.plans for p in plan.album.by_fingerprint.get(spot.fingerprint, ())})
        found = [each for each in found if not found[1:] or each.path.name == spot.file.rpartition("/")[2]]
        if len(found) != 1 or found[0] not in self.aircraft or isinstance(found[0], Film) == (spot.frame is None):
            return None
        beyond = isinstance(film := found[0], Film) and (spot.frame or 0) >= len(film.video)
        return None if beyond else Owned(found[0], spot.frame)

    def at(self, aircraft: int, camera: str, time: float) -> Owned | None:
        own = (each for each in self.reel.around(time) if self.aircraft[each.picture] == aircraft)
        return next((each for each in own if each.picture.camera in (None, camera)), None)

    def spot_at(self, aircraft: int, camera: str, time: float, x: float, y: float) -> InPicture | None:
        return self.spot(owned, x, y) if (owned := self.at(aircraft, camera, time)) else None
