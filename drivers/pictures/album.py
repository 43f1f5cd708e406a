"""The index of a replay's pictures: each photo and video once, under all its names, and what was left out."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

from drivers.decoders.base import Settings
from drivers.extras import MissingExtra
from drivers.pictures.card import Tally
from drivers.pictures.film import PROXIES, Film, fingerprint_of_file, fits_its_subtitles, subtitles_beside
from drivers.pictures.names import DETECTORS_FOLDER, Names, is_a_video, parts_of, stem_of
from drivers.pictures.photo import Photo, Untagged, read_photo
from drivers.pictures.roll import moments
from drivers.pictures.video import Video

Picture: TypeAlias = Photo | Film

NO_TIME = "it has no date and time, so it is given one in January 1970"
_UNDATED_STEP_S = 60.0  # far enough apart for nothing to be interpolated between two
_COPY, _RAW = "it is a copy of another", "it is the raw file of a JPEG beside it, which is used"
_MISFIT = (
    "its .SRT is of another length, so one was cut or they are not a pair; "
    "unless both begin at the same instant, its places are wrong"
)
_PROXY = "it is the small copy of a video beside it, which is used"


class Album:
    """`left_out` are the files that are not used, and `lacking` what is wrong with those that are.

    `by_old_moment` has the photos under the time and camera that click files once knew them by.
    """

    def __init__(self, left_out: Tally | None = None) -> None:
        self.photos, self.films = list[Photo](), list[Film]()
        self.left_out, self.lacking, self.notices = left_out or Tally(), Tally(), dict[str, None]()
        holders = set[tuple[str, ...]]()
        self.photo_names, self.film_names = Names[Photo]("photo", holders), Names[Film]("video", holders)
        self.by_fingerprint, self.fingerprints = dict[str, list[Picture]](), dict[Picture, str]()
        self.by_old_moment = dict[tuple[float, str], Photo]()
        self.untagged = dict[tuple[tuple[str, ...], str], tuple[int, int]]()
        """The sizes of pictures with no tags, such as a detector's copies, by folder and stem."""
        self.offset_s = 0.0
        """The `time_offset_s` of the photos' source."""

    def __bool__(self) -> bool:
        return bool(self.photos or self.films)

    def add_photos(
        self, paths: Sequence[Path], settings: Settings, given: set[Path], progress: Callable[[float], None]
    ) -> None:
        read: list[Photo] = []
        for number, path in enumerate(paths):
            progress(number / len(paths))
            try:
                read.append(read_photo(path, settings))
            except Untagged as error:
                self.untagged[parts_of(path.parent), stem_of(path.name)] = error.size_px
                self.left_out.add(str(error), path.name)
            except (ValueError, OSError) as error:
                self._leave_out(self.photo_names, path, error.strerror if isinstance(error, OSError) else error)
        developed = {(photo.path.parent, stem_of(photo.path.name)) for photo in read if not photo.raw}
        kept: dict[Photo, Photo] = {}
        for photo in read:
            if photo.raw and (photo.path.parent, stem_of(photo.path.name)) in developed:
                self._leave_out(self.photo_names, photo.path, _RAW)
            else:
                kept[photo] = self._add_photo(photo)
        for photo, moment in moments(photo for photo in read if photo.path in given and photo.stamp).items():
            if photo in kept:
                self.by_old_moment[moment] = kept[photo]
        for number, photo in enumerate((photo for photo in self.photos if photo.time is None), 1):
            photo.time = number * _UNDATED_STEP_S
            self.lacking.add(NO_TIME, photo.path.name)

    def choose_films(self, paths: Sequence[Path]) -> list[Path]:
        """Without the small copies of others."""
        whole = {(path.parent, stem_of(path.name)) for path in paths if path.suffix.lower() not in PROXIES}
        proxies = {p for p in paths if p.suffix.lower() in PROXIES and (p.parent, stem_of(p.name)) in whole}
        for path in sorted(proxies):
            self._leave_out(self.film_names, path, _PROXY)
        return [path for path in paths if path not in proxies]

    def add_film(self, path: Path, log: str | None, quietly: bool = False) -> Film | None:
        """None if it cannot be read. `quietly` is for a log, which need have no pictures."""
        try:
            film, fingerprint = Film(path, Video(path), log), fingerprint_of_file(path)
            if not (quietly or fits_its_subtitles(path)):
                self.lacking.add(_MISFIT, path.name)
        except (ValueError, OSError, MissingExtra) as error:
            self.film_names.add(path, str(error)) if quietly else self._leave_out(self.film_names, path, error)
            return None
        self.films.append(film)
        self._enrol(film, fingerprint)
        self.film_names.add(path, film)
        return film

    def add_copy(self, path: Path, film: Film) -> None:
        self.film_names.add(path, film)
        self.left_out.add(_COPY, path.name)

    def add_undated_film(self, path: Path) -> None:
        """One with no telemetry. A detector's copy, with its boxes drawn in, leaves its name to the original."""
        cause = (
            "its .SRT is empty or damaged"
            if subtitles_beside(path)
            else "it is an MP4 video, which needs its .SRT beside it"
        )
        if DETECTORS_FOLDER.fullmatch(path.parent.name):
            self.left_out.add(cause, path.name)
        else:
            self._leave_out(self.film_names, path, cause)

    def add_ruined(self, path: Path, cause: str) -> None:
        """It keeps its name, or its boxes would go to another picture of that name. A detector's copy does not."""
        if not DETECTORS_FOLDER.fullmatch(path.parent.name):
            (self.film_names if is_a_video(path.name) else self.photo_names).add(path, cause)

    def _add_photo(self, photo: Photo) -> Photo:
        """Gives the one that it is a copy of, or itself."""
        fingerprint = _fingerprint(photo)
        for other in self.by_fingerprint.get(fingerprint, ()):
            if isinstance(other, Photo) and _is_copy(photo, other):
                self.photo_names.add(photo.path, other)
                self.left_out.add(_COPY, photo.path.name)
                return other
        self.photos.append(photo)
        self._enrol(photo, fingerprint)
        self.photo_names.add(photo.path, photo)
        self.notices |= dict.fromkeys(photo.notices)
        for lack in photo.lacks:
            self.lacking.add(lack, photo.path.name)
        return photo

    def _enrol(self, picture: Picture, fingerprint: str) -> None:
        self.fingerprints[picture] = fingerprint
        self.by_fingerprint.setdefault(fingerprint, []).append(picture)

    def _leave_out(self, names: Names[Photo] | Names[Film], path: Path, cause: object) -> None:
        names.add(path, str(cause))
        self.left_out.add(str(cause), path.name)


def _fingerprint(photo: Photo) -> str:
    """From what no setting, renaming or resizing changes. The photos of a burst may share theirs. Clicks store it."""
    text = f"{photo.stamp} {photo.position.lat_deg:.6f} {photo.position.lon_deg:.6f} {photo.lens}"
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _is_copy(one: Photo, other: Photo) -> bool:
    if (one.size_px, one.tagged_deg, one.optics) != (other.size_px, other.tagged_deg, other.optics):
        return False
    same_name = stem_of(one.path.name) == stem_of(other.path.name)
    return same_name or fingerprint_of_file(one.path) == fingerprint_of_file(other.path)
