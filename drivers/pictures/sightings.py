"""A log's observations that name a picture in place of a time, and saved clicks."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

from msgspec.structs import replace

from drivers.decoders.base import Settings
from drivers.messages import Observation
from drivers.pictures.album import Album, Picture
from drivers.pictures.film import Film
from drivers.pictures.names import Refused
from drivers.pictures.owners import Owned, Owners
from drivers.pictures.photo import Photo

_MOST_NAME = 256
_NO_PHOTO = "it is a click that has only a time, which no photo has; replay it with the settings it was made under"
_TWO_PICTURES = (
    "it is a click that has only a time, which fits one picture with utc_offset_h and another without; "
    "replay it without, or give it its file"
)


def click_on(album: Album, owned: Owned, x: float, y: float, folder: Path) -> Observation:
    """As it is saved in a file in that folder. x and y are shares of the picture."""
    try:
        name = Path(os.path.relpath(owned.picture.path, folder)).as_posix()
    except ValueError:  # on another drive
        name = owned.picture.path.absolute().as_posix()
    while len(name) > _MOST_NAME:
        name = name.partition("/")[2] or name[-_MOST_NAME:]
    fingerprint = album.fingerprints[owned.picture]
    return Observation(x, y, unit_image=True, marked=True, frame=owned.frame, file=name, picture=fingerprint)


def dated(album: Album, seen: Observation, owned: Owned) -> Observation:
    picture = owned.picture
    if isinstance(picture, Photo):
        return replace(seen, time=round((picture.time or 0.0) + album.offset_s, 6), camera=picture.camera, frame=None)
    return replace(seen, time=picture.time_of(owned.frame or 0), camera=seen.camera or picture.camera)


class Sightings:
    """For one log. It is shown all the log's `observations` first, so that they are judged together."""

    def __init__(
        self, album: Album, owners: Owners, path: Path, settings: Settings, observations: Iterable[Observation]
    ) -> None:
        self._album, self._settings, self._by_fingerprint = album, settings, owners.by_fingerprint
        names, clicks, framed = set[tuple[str, bool]](), set[tuple[float, str | None]](), False
        for seen in observations:
            if seen.file is not None and seen.picture is None:
                names.add((seen.file, seen.frame is not None))
            elif _is_old_click(seen):
                clicks.add((seen.time or 0.0, seen.camera))
            framed |= seen.frame is not None and seen.file is None
        self._names = owners.of_names(path, sorted(names))
        self._film = owners.film_of(path, settings) if framed else None
        self._clicks = self._migrate(clicks)

    def owner(self, seen: Observation) -> Owned | Refused | None:
        """None where it stands by its own time."""
        found: Picture | Refused | None = None
        if seen.picture is not None:
            found = self._by_fingerprint(seen)
        elif seen.file is not None:
            found = self._names.get((seen.file, seen.frame is not None))
            if seen.time is not None and (isinstance(found, Film) or (isinstance(found, Refused) and found.unknown)):
                return None
        elif _is_old_click(seen):
            return self._clicks.get((seen.time or 0.0, seen.camera))
        elif seen.time is None and seen.frame is not None:
            found = self._film
        if isinstance(found, Film) and seen.frame is None:
            return Refused(cause := "it names a video, and no frame of it", cause)
        if not isinstance(found, Film):
            return Owned(found) if isinstance(found, Photo) else found
        stride, offset = (
            (1, 0) if seen.picture else (self._settings.frame_stride or 1, self._settings.frame_offset or 0)
        )
        if 0 <= (frame := (seen.frame or 0) * stride + offset) < len(found.video):
            return Owned(found, frame)
        detail = f"there is no frame {frame}: {found.path.name} has {len(found.video)}, counted from 0"
        return Refused(f"{found.path.name} has no such frame", detail)

    def _migrate(self, clicks: set[tuple[float, str | None]]) -> dict[tuple[float, str | None], Owned | Refused]:
        """A click once had only its picture's time and camera. It was made under the present zone or the guessed one,
        and the whole file under the same, if either fits it all.
        """
        if not clicks:
            return {}
        album, cameras = self._album, {camera for _, camera in self._album.by_old_moment}
        readings = [_reading(album, guessed) for guessed in (False, True)]
        tables = [{click: read(*click) for click in clicks} for read in readings]
        tables = [table for table in tables if all(table.values())] or tables
        answers: dict[tuple[float, str | None], Owned | Refused] = {}
        for click in clicks:
            if len(found := {owned for table in tables for owned in table[click]}) == 1:
                answers[click] = found.pop()
            elif found or click[1] in cameras:
                answers[click] = Refused(cause := _TWO_PICTURES if found else _NO_PHOTO, cause)
        return answers


def _is_old_click(seen: Observation) -> bool:
    return seen.marked and seen.unit_image and seen.time is not None and seen.file is seen.picture is None


def _reading(album: Album, guessed: bool) -> Callable[[float, str | None], list[Owned]]:
    photos = {
        (round(time + album.offset_s - photo.zone_shift_s * guessed, 3), camera): photo
        for (time, camera), photo in album.by_old_moment.items()
    }

    def read(time: float, camera: str | None) -> list[Owned]:
        if camera is not None:
            return [Owned(photo)] if (photo := photos.get((round(time, 3), camera))) else []
        moments = ((film, time + film.zone_shift_s * guessed) for film in album.films)
        return [Owned(film, film.frame_at(moment)) for film, moment in moments if film.holds(moment)]

    return read
