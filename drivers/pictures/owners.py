"""Which picture each box or click belongs to: exactly one, or it is refused with the cause."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from drivers.decoders.base import Settings
from drivers.messages import Observation, Problem
from drivers.pictures.album import Album, Picture
from drivers.pictures.detections import Box
from drivers.pictures.film import Film
from drivers.pictures.names import Claim, Refused, folded, is_a_video, may_be_a_video, parts_of, stem_of
from drivers.pictures.numbering import Style, frames_of, split_number
from drivers.pictures.photo import Photo

_STORED = {
    2: lambda x, y: (1 - x, y),
    3: lambda x, y: (1 - x, 1 - y),
    4: lambda x, y: (x, 1 - y),
    5: lambda x, y: (y, x),
    6: lambda x, y: (y, 1 - x),
    7: lambda x, y: (1 - y, 1 - x),
    8: lambda x, y: (1 - y, x),
}
"""From shares of the upright image to shares of the stored one, for each of EXIF's orientations."""
_TURNED = "its photo is stored turned, and the detector may have seen it either way; set upright on its source"
_TWICE = "several label files are of its picture, and may be of different cards or flipped copies; give only one"


class Owned(NamedTuple):
    """`frame` counts from 0, and is None in a photo."""

    picture: Picture
    frame: int | None = None


def problem_of(refused: Refused, where: str = "") -> Problem:
    return Problem("malformed", where + refused.detail, sighting=True, topic=refused.cause)


class Owners:
    """`notices` are what was assumed."""

    def __init__(self, album: Album, given: set[Path]) -> None:
        self._album, self._given, self.notices = album, given, dict[str, None]()

    def of_boxes(self, boxes: Sequence[Box], settings: Settings) -> Iterator[tuple[Owned, dict[str, Any]] | Problem]:
        """Those of one kind of file. Each comes with its fields, in the pixels of the picture as it is stored."""
        keys = {(box.path, box.name, box.number): None for box in boxes}
        claims = {key: self._claim(key[0], str(key[2]) if key[1] is None else key[1]) for key in keys}
        photos = self._photos(claims[key] for key in keys if key[1] is not None or key[0].suffix.lower() == ".json")
        owners: dict[tuple[Path, str | None, int | None], Owned | Refused] = {}
        numbered = defaultdict[tuple[Path, str, Style], dict[tuple[Path, str | None, int | None], int]](dict)
        for key, claim in claims.items():
            path, name, number = key
            found = photos.get(claim)
            if name is not None and number is not None and self._names_a_video(claim, found):
                numbered[path, name, "mot"][key] = number
            elif name is not None and is_a_video(name):
                owners[key] = Refused(cause := "it names a video, and no frame of it", cause)
            elif isinstance(found, Photo):
                owners[key] = Owned(found)
            elif found and not (found.unknown and self._album.film_names and (name is None or split_number(name))):
                owners[key] = found
            elif name is None:
                numbered[path, "", "counted" if found else "mot"][key] = number or 0
            elif split := split_number(name):
                numbered[path.parent / "*" if stem_of(name) == stem_of(path.stem) else path, *split[:2]][key] = split[2]
        for (path, prefix, style), numbers in numbered.items():
            film = self._film(next(iter(numbers))[0], prefix, style, settings, by_own_name=path.name != "*")
            frames = film if isinstance(film, Refused) else self._frames(film, numbers.values(), style, settings)
            for key, number in numbers.items():
                frame = frames if isinstance(frames, Refused) else frames[number]
                owners[key] = frame if isinstance(frame, Refused) else Owned(film, frame)  # type: ignore[arg-type]
        self._refuse_rivals(owners)
        for box in boxes:
            owner = owners[box.path, box.name, box.number]
            fields = owner if isinstance(owner, Refused) else _as_stored(box, owner.picture, settings)
            yield problem_of(fields, f"{box.path.name}: ") if isinstance(fields, Refused) else (owner, fields)  # type: ignore[misc]

    def of_names(self, path: Path, named: Iterable[tuple[str, bool]]) -> dict[tuple[str, bool], Picture | Refused]:
        """For the `file`s of a log's observations, each with whether it has a `frame` too."""
        claims = {key: self._claim(path, key[0]) for key in named}
        films = self._album.film_names.resolve(claim for key, claim in claims.items() if may_be_a_video(*key))
        films = {claim: film for claim, film in films.items() if not _is_unknown(film) or is_a_video(claim.name)}
        photos = self._photos(claims.values())
        return {key: (may_be_a_video(*key) and films.get(claim)) or photos[claim] for key, claim in claims.items()}

    def film_of(self, path: Path, settings: Settings) -> Film | Refused:
        """For a file that has only frames' numbers."""
        return self._film(path, "", "counted", settings, by_own_name=True)

    def by_fingerprint(self, seen: Observation) -> Picture | Refused:
        pictures = self._album.by_fingerprint.get(seen.picture or "", [])
        if pictures[1:]:
            pictures = [each for each in pictures if stem_of(each.path.name) == stem_of(seen.file or "")]
        if pictures[1:]:
            pictures = [each for each in pictures if folded(seen.file or "").endswith(folded(each.path.name))]
        cause = "the picture that it was made on is not replayed"
        return pictures[0] if len(pictures) == 1 else Refused(cause, f"{seen.file!r}: {cause}")

    def _names_a_video(self, claim: Claim, photo: Photo | Refused | None) -> bool:
        """For a name that comes with a frame's number."""
        if not may_be_a_video(claim.name, has_frame=True):
            return False
        return (
            _is_unknown(photo)
            or is_a_video(claim.name)
            or not _is_unknown(self._album.film_names.resolve([claim])[claim])
        )

    def _claim(self, path: Path, name: str) -> Claim:
        return Claim(path.parent, name, path in self._given)

    def _photos(self, claims: Iterable[Claim]) -> dict[Claim, Photo | Refused]:
        """A picture with no tags beside a label is the detector's copy of a photo, if it has that photo's size."""
        found = self._album.photo_names.resolve(claims)
        for claim, photo in found.items():
            if isinstance(photo, Photo) and self._album.untagged and ".rf." not in claim.name:
                folder = parts_of(claim.folder)
                size = self._album.untagged.get((folder[: -1 if folder[-1] == "labels" else None], stem_of(claim.name)))
                if size and abs(max(size) / min(size) * min(photo.size_px) / max(photo.size_px) - 1) > 0.02:
                    cause = "the picture beside it has no tags, and the photo of that name has another shape"
                    found[claim] = Refused(cause, f"{claim.name!r}: {cause}")
        return found

    def _film(self, path: Path, prefix: str, style: Style, settings: Settings, by_own_name: bool) -> Film | Refused:
        """The one that the settings name, or the labels, or the file; or else the only one near it."""
        names = self._album.film_names

        def named(name: str) -> Film | Refused:
            return next(iter(names.resolve([self._claim(path, name)]).values()))

        if style == "arrays":
            cause = "Ultralytics names its file so when it is given arrays, and then adds every frame's boxes to it"
            mend = "give it the video's path, or save the frames' numbers yourself"
            return Refused(f"image0.txt and the like: {cause}; {mend}", f"{prefix}N.txt: {cause}; {mend}")
        if settings.video:
            found = next(iter(names.resolve([Claim(path.parent, settings.video, True)]).values()))
            if not (prefix and style != "counted" and not _is_unknown(named(prefix))):
                return found
        if prefix and style != "counted":
            if _is_unknown(found := named(prefix)):
                cause = f"no photo has its name, and no video {prefix!r} is replayed"
                cause += "; if that was renamed, set video on its source"
                return Refused(cause, cause)
            return found
        words = [path.stem, *(folder.name for folder in path.absolute().parents[:2])][not by_own_name :]
        for word in words:
            pieces = re.split(r"(?=[_. -])", word)
            for start, end in ((a, b) for a in range(len(pieces)) for b in range(len(pieces), a, -1)):
                if (name := "".join(pieces[start:end]).lstrip("_. -")) and not _is_unknown(found := named(name)):
                    return found
        near = names.near(path.parent, path in self._given)
        mend = "name the file after its video, or set video on its source"
        if len(near) != 1:
            cause = f"several videos may be its own; {mend}" if near else "no video is replayed with it"
            return Refused(cause, cause)
        if isinstance(film := near[0], str):
            return Refused(cause := f"its video cannot be used: {film}", cause)
        pattern = re.sub(r"\d+", r"\\d+", re.escape(stem := stem_of(film.path.name)))
        strange = [folded(word) for word in words if folded(word) not in parts_of(film.path.parent)]
        if pattern != re.escape(stem) and not stem.isdigit() and any(re.search(pattern, word) for word in strange):
            return Refused(cause := f"it is named after another video than {film.path.name}; {mend}", cause)
        return film

    def _frames(
        self, film: Film, numbers: Iterable[int], style: Style, settings: Settings
    ) -> dict[int, int | Refused] | Refused:
        frames, notice = frames_of(set(numbers), style, film.path.name, len(film.video), settings)
        self.notices |= dict.fromkeys(filter(None, [notice]))
        return frames

    def _refuse_rivals(self, owners: dict[tuple[Path, str | None, int | None], Owned | Refused]) -> None:
        """Ultralytics writes each run into a new folder, and Roboflow a file for each flipped or turned copy."""
        files = defaultdict[Owned, set[Path]](set)
        for (path, *_), owner in owners.items():
            if isinstance(owner, Owned):
                files[owner].add(path)
        for key, owner in owners.items():
            if isinstance(owner, Owned) and len(files[owner]) > 1:
                rivals = files[owner]
                copies = ".rf." in key[0].name and len({path.parent for path in rivals}) < len(rivals)
                same = len({path.read_bytes() for path in rivals}) == 1 if len(rivals) < 10 else False
                if same and key[0] == min(rivals):
                    continue
                if same:
                    owners[key] = Refused(cause := "its file is a copy of another, which is used", cause)
                elif copies or key[0] not in self._given:
                    owners[key] = Refused(_TWICE, f"{owner.picture.path.name}: {_TWICE}")


def _is_unknown(found: object) -> bool:
    return isinstance(found, Refused) and found.unknown


def _as_stored(box: Box, picture: Picture, settings: Settings) -> dict[str, Any] | Refused:
    """Ultralytics turns a photo upright before it looks. Other programs differ, and the image's shape may tell."""
    if isinstance(picture, Film) or picture.orientation not in _STORED:
        return box.fields
    (width, height), sideways = picture.size_px, picture.orientation > 4
    upright = settings.upright
    if upright is None and box.aspect and sideways and width != height:
        upright = (box.aspect > 1) != (width > height)
    if upright is None and (box.path.suffix.lower() == ".json" or not box.fields.get("unit_image")):
        return Refused(_TURNED, f"{picture.path.name}: {_TURNED}")
    if upright is False:
        return box.fields
    corners = box.fields["box_px"]
    if not box.fields.get("unit_image"):
        corners = [(side + 0.5) / picture.size_px[(k + sideways) % 2] for k, side in enumerate(corners)]
    (x0, y0), (x1, y1) = (_STORED[picture.orientation](*corner) for corner in (corners[:2], corners[2:]))
    return box.fields | {"box_px": [min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)], "unit_image": True}
