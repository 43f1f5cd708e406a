"""Where a person's mark in a picture is. Each is placed by itself, so no other mark can move it or take it in."""

import functools
import math
from typing import Any

from msgspec.structs import replace

from drivers.messages import Observation, Position
from drivers.pictures.owners import Owned
from drivers.pictures.photo import Photo
from drivers.pictures.sightings import dated
from fusion.geodesy import geodetic_to_ned
from fusion.geolocation.guessed import guessed_place
from fusion.geolocation.pose import Pose
from fusion.geolocation.uncertainty import Spot
from fusion.playback.poses import Poses
from fusion.playback.vision import tie_one
from fusion.results import Guess, InPicture, Refusal, Rejected

_LEAST_COURSE_M = 5.0
_FASTEST_MPS = 15.0  # of a drone whose last position is some seconds old


class Placer:
    """For one thread."""

    def __init__(self, poses: Poses) -> None:
        self.poses, self._shelf = poses, poses.shelf
        self.raw = functools.lru_cache(100_000)(poses.raw)
        self.tied = functools.lru_cache(32)(self._tied)

    def fields(self, owned: Owned, spot: InPicture) -> dict[str, Any]:
        """A find's, on its place. A guess counts only where the picture has no pose. Raises Refusal."""
        try:
            return self._measured(owned, spot) | {"picture": self._shelf.spot(owned, spot.x, spot.y)}
        except Refusal:
            if not spot.guess:
                raise
        picture = replace(self._shelf.spot(owned, spot.x, spot.y), guess=spot.guess)
        return {**self._guessed(owned, spot, spot.guess), "picture": picture, "vision": "", "assumed_ground": True}

    def course_deg(self, owned: Owned) -> float | None:
        """None in a hover."""
        if not (positions := self.poses.positions(owned)):
            return None
        first, last = positions[0][1], positions[-1][1]
        north, east, _ = geodetic_to_ned(last.lat_deg, last.lon_deg, 0.0, first.lat_deg, first.lon_deg, 0.0)
        return round(math.degrees(math.atan2(east, north))) % 360 if math.hypot(north, east) > _LEAST_COURSE_M else None

    def recorded(self, owned: Owned) -> Guess:
        """The angles of a picture that lacks something else, to begin a guess with."""
        if isinstance(owned.picture, Photo):
            heading_deg, pitch_deg = (owned.picture.angles_deg or (None, None))[:2]
        else:
            heading_deg, pitch_deg = (at.az_deg, at.el_deg) if (at := self.poses.gimbal(owned)) else (None, None)
        if heading_deg is None or pitch_deg is None or not -90 <= pitch_deg <= 0:
            return Guess()
        return Guess(round(pitch_deg, 1), round(heading_deg % 360, 1))

    def _measured(self, owned: Owned, spot: InPicture) -> dict[str, Any]:
        seen = Observation(spot.x, spot.y, unit_image=True, marked=True)
        frame = self.poses.frame(owned, dated(self._shelf.plan_of(owned.picture).album, seen, owned))
        if isinstance(frame, Rejected):
            raise Refusal(frame.reason, frame.detail)
        engine, frame = self.poses.engine(owned), frame._replace(pose=self.tied(owned) or frame.pose)
        if isinstance(answer := engine.place(frame), Rejected):
            raise Refusal(answer.reason, answer.detail)
        relief, fields = engine.corrected(frame.pose).relief, {k: getattr(answer, k) for k in Spot.__annotations__}
        assumed = "assumed_ground" in answer.flags
        return fields | {"vision": relief.words if relief else "", "assumed_ground": assumed}

    def _tied(self, owned: Owned) -> Pose | None:
        """A photo that the replay has not tied is tied to its nearest neighbours now."""
        engine, photo, raw = self.poses.engine(owned), owned.picture, self.raw(owned)
        if not (isinstance(photo, Photo) and raw) or engine.corrected(raw).relief:
            return None
        others = (each for each in self._shelf.plan_of(photo).pictures if isinstance(each, Photo))
        return tie_one(photo, others, lambda each: self.raw(Owned(each)), engine.config, engine.ground)

    def _guessed(self, owned: Owned, spot: InPicture, guess: Guess) -> Spot:
        picture, engine = owned.picture, self.poses.engine(owned)
        width, height = picture.size_px if isinstance(picture, Photo) else picture.video.size_px
        tangent = width / 2 / picture.optics.focal_px[0] if isinstance(picture, Photo) and picture.optics else None
        right, down = 2 * spot.x - 1, (2 * spot.y - 1) * height / width
        return guessed_place(self._position(owned), engine.ground, right, down, tangent, guess)

    def _position(self, owned: Owned) -> Position:
        if isinstance(owned.picture, Photo):
            return owned.picture.position
        time = self._shelf.reel.time_of(owned)
        if not (positions := self.poses.positions(owned)):
            raise Refusal("no_position", "the aircraft had no GPS position around this frame")
        then, position = min(positions, key=lambda each: abs(each[0] - time))
        sigma_m = math.hypot(position.sigma_horizontal_m or 0.0, _FASTEST_MPS * (then - time))
        return replace(position, sigma_horizontal_m=max(sigma_m, position.sigma_horizontal_m or 0.0) or None)
