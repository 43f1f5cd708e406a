"""Which picture a name means. Cameras count from 1 again in every folder, so a name alone is seldom enough.

A name is looked for near the file that has it: under the nearest folder that holds any picture. The folders in the
name, or else those on the way to that file, choose among what is found. It means exactly one picture, or none.
"""

import contextlib
import itertools
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

P = TypeVar("P")

_CAMERAS_FOLDER = re.compile(r"\d{3}[\w-]{5}|dji_\d{12}_\d{3}.*")  # the DCF standard's, and DJI Pilot's
_PHOTO, _VIDEO = r"\.(jpe?g|tiff?|png|bmp|webp|dng)$", r"\.(mp4|mov|lr[fv]|avi|mkv|ts|m2ts|mpg)$"
_ENDING = re.compile(f"{_PHOTO}|{_VIDEO}")
DETECTORS_FOLDER = re.compile(r"labels|runs|detect|segment|pose|obb|(predict|track|exp)\d*")
_ROBOFLOW = re.compile(r"(.+)_(?:jpe?g|png|tiff?|bmp)\.rf\.\w{16,40}")
_LEVELS_UP = 6  # from a photo to what holds several cards, with some to spare


class Refused(NamedTuple):
    """`cause` is the same for all that are refused alike, and `detail` is about this one. `unknown` says that no
    picture at all has the name.
    """

    cause: str
    detail: str
    unknown: bool = False


class Claim(NamedTuple):
    """A name as a file in `folder` has it. `given` says that the user gave that file, and it was not just found."""

    folder: Path
    name: str
    given: bool = False


class _Entry(NamedTuple, Generic[P]):
    folder: tuple[str, ...]
    path: Path
    picture: P | str
    """Or why it cannot be used."""


def folded(text: str) -> str:
    """macOS stores an accent apart from its letter, and cards do not keep a letter's case."""
    return unicodedata.normalize("NFC", text).casefold()


def parts_of(path: Path) -> tuple[str, ...]:
    return tuple(map(folded, Path(os.path.abspath(path)).parts))  # noqa: PTH100  # links stay as the user has them


def stem_of(name: str) -> str:
    """Folded, without its folders and ending, and without what Roboflow adds."""
    stem = _ENDING.sub("", folded(re.split(r"[/\\]", name)[-1]))
    return found[1] if (found := _ROBOFLOW.fullmatch(stem)) else stem


def is_a_video(name: str) -> bool:
    return bool(re.search(_VIDEO, name.lower()))


def is_a_picture(name: str) -> bool:
    return bool(_ENDING.search(name.lower()))


def may_be_a_video(name: str, has_frame: bool) -> bool:
    return is_a_video(name) or (has_frame and not re.search(_PHOTO, name.lower()))


class Names(Generic[P]):
    """Of one `kind` of picture. `holders` are the folders with a picture of any kind under them."""

    def __init__(self, kind: str, holders: set[tuple[str, ...]]) -> None:
        self._kind, self._holders = kind, holders
        self._under = defaultdict[tuple[tuple[str, ...], str], list[_Entry[P]]](list)
        self._within = defaultdict[tuple[tuple[str, ...], str], list[_Entry[P]]](list)
        """By a folder and a stem: all that lie anywhere under it, and directly within it. "" is any stem."""
        self._rivals = dict[tuple[tuple[str, ...], tuple[str, ...]], list[Path]]()

    def __bool__(self) -> bool:
        return bool(self._within)

    def add(self, path: Path, picture: P | str) -> None:
        """One that cannot be used still owns its name."""
        entry, stem = _Entry(folder := parts_of(path.parent), path, picture), stem_of(path.name)
        for key in {stem, re.sub(r"[ .()]", "-", stem), ""}:  # the second is Roboflow's spelling
            self._within[folder, key].append(entry)
            for depth in range(len(folder) + 1):
                self._holders.add(folder[:depth])
                self._under[folder[:depth], key].append(entry)

    def near(self, folder: Path, given: bool) -> list[P | str]:
        """The pictures that a file there may mean, where it names none."""
        scope = self._scope(parts_of(folder))
        hints, everywhere = _hints_of(folder, scope), self._under.get(((), ""), [])
        entries = self._within.get((scope, "")) or self._under.get((scope, "")) or everywhere * given
        return list(dict.fromkeys(each.picture for each in _proper(entries) if not self._is_other(hints, each)))

    def resolve(self, claims: Iterable[Claim]) -> dict[Claim, P | Refused]:
        """Together, since a folder of pictures cannot be two folders that the claims tell apart."""
        found = {claim: self._find(claim) for claim in claims}
        best = defaultdict[tuple[str, ...], int](int)
        for each in found.values():
            if not isinstance(each, Refused):
                best[each[0].folder] = max(best[each[0].folder], each[1])
        answers: dict[Claim, P | Refused] = {}
        for claim, each in found.items():
            if isinstance(each, Refused):
                answers[claim] = each
            elif each[2] and each[1] < best[each[0].folder]:
                answers[claim] = self._elsewhere(claim)
            elif isinstance(picture := each[0].picture, str):
                answers[claim] = Refused(f"its {self._kind} cannot be used: {picture}", f"{claim.name!r}: {picture}")
            else:
                answers[claim] = picture
        return answers

    def _scope(self, folder: tuple[str, ...]) -> tuple[str, ...]:
        return next((folder[:depth] for depth in range(len(folder), 0, -1) if folder[:depth] in self._holders), ())

    def _find(self, claim: Claim) -> tuple[_Entry[P], int, bool] | Refused:
        """With how many of the claim's folders fit it, and whether one does not."""
        *spelled, last = re.split(r"[/\\]", claim.name)
        scope, stem = self._scope(parts_of(claim.folder)), stem_of(last)
        written = tuple(part for part in spelled if part not in ("", ".", "..")) or _hints_of(claim.folder, scope)
        hints = tuple(map(folded, written))
        if spelled and (exact := self._within.get((parts_of(claim.folder / "/".join([*spelled, ""])), stem))):
            entries, written, hints = exact, (), exact[0].folder
        elif not spelled and (direct := self._within.get((scope, stem))) and not self._leads_deeper(scope, hints):
            entries = direct
        elif spelled or self._under.get((scope, stem)) or claim.given:
            entries = (not spelled and self._under.get((scope, stem))) or self._under.get(((), stem)) or []
        else:
            entries = []
        if not entries:
            if self._under.get(((), stem)):
                return self._elsewhere(claim)
            return Refused(f"no {self._kind} has its name", f"no {self._kind} is named {claim.name!r}", unknown=True)
        entries = [each for each in entries if folded(each.path.name) == folded(last)] or entries
        fits = [(*_fit(hints, each.folder), each.folder[: len(scope)] == scope) for each in entries]
        most = max(fits)
        entries = [each for each, fit in zip(entries, fits, strict=True) if fit == most]
        entries = entries if _ENDING.search(folded(last)) else _proper(entries)
        if len({each.picture for each in entries}) > 1:
            places = " and ".join(str(each.path) for each in entries[:2])
            mend = "give its folder too, or keep the labels beside their own"
            return Refused(f"several {self._kind}s have its name; {mend}", f"{claim.name!r} may be {places}; {mend}")
        entry = entries[0]
        if self._is_other(written, entry) or (not spelled and self._is_foreign(scope, entry, most[1])):
            return self._elsewhere(claim)
        return entry, most[1], bool(spelled) and most[1] < len(set(hints))

    def _leads_deeper(self, scope: tuple[str, ...], hints: Sequence[str]) -> bool:
        """As from labels/101MEDIA to 101MEDIA."""
        return any((*scope, hint) in self._holders for hint in hints)

    def _is_foreign(self, scope: tuple[str, ...], entry: _Entry[P], fit: int) -> bool:
        """It lies outside the claim's own folder of pictures, in one whose names repeat those."""
        if fit or entry.folder == scope or not (home := self._within.get((scope, ""))):
            return False
        return any((entry.folder, stem_of(each.path.name)) in self._within for each in home[:: len(home) // 50 + 1])

    def _is_other(self, written: tuple[str, ...], entry: _Entry[P]) -> bool:
        """A folder on the way is a camera's, and not this picture's; or one that fits better is on the disk."""
        strange = {folded(hint) for hint in written}.difference(entry.folder)
        if any(map(_CAMERAS_FOLDER.fullmatch, strange)) and any(map(_CAMERAS_FOLDER.fullmatch, entry.folder[-2:])):
            return True
        if (key := (written, entry.folder)) not in self._rivals:
            self._rivals[key] = _rival_folders(written, entry)
        return any(_head(folder / entry.path.name) != _head(entry.path) for folder in self._rivals[key])

    def _elsewhere(self, claim: Claim) -> Refused:
        cause = f"its {self._kind} is not replayed; one of that name is, but from another folder"
        return Refused(cause, f"{claim.name!r} in {claim.folder}: {cause}")


def _proper(entries: Sequence[_Entry[P]]) -> list[_Entry[P]]:
    """Without a raw file, or a small copy, that lies beside the picture itself."""
    usable = {(each.folder, stem_of(each.path.name)) for each in entries if not isinstance(each.picture, str)}
    return [e for e in entries if not (isinstance(e.picture, str) and (e.folder, stem_of(e.path.name)) in usable)]


def _hints_of(folder: Path, scope: tuple[str, ...]) -> tuple[str, ...]:
    below = Path(os.path.abspath(folder)).parts[len(scope) :]  # noqa: PTH100
    return tuple(part for part in below if not DETECTORS_FOLDER.fullmatch(part))


def _fit(hints: Sequence[str], folder: Sequence[str]) -> tuple[int, int]:
    """How many of the last folders are the same, and how many at all."""
    pairs = zip(reversed(hints), reversed(folder), strict=False)
    return len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))), len(set(hints).intersection(folder))


def _rival_folders(written: tuple[str, ...], entry: _Entry[P]) -> list[Path]:
    """Those near a picture that end in more of these folders than its own does, and hold a camera's own files.

    A detector's copies have lost their tags.
    """
    longer = range(_fit([*map(folded, written)], entry.folder)[0] + 1, len(written) + 1)
    parents = entry.path.absolute().parents[:_LEVELS_UP]
    folders = {parent.joinpath(*written[-count:]) for parent in parents for count in longer}
    rivals = []
    for folder in folders:
        with contextlib.suppress(OSError, ValueError):
            alike = (each for each in folder.iterdir() if each.suffix.lower() == entry.path.suffix.lower())
            if any(b"Exif" in head or head[4:8] == b"ftyp" for head in map(_head, itertools.islice(alike, 3))):
                rivals.append(folder)
    return rivals


def _head(path: Path) -> bytes:
    """With the size at its end, since two videos may begin alike."""
    try:
        with path.open("rb") as file:
            return file.read(4096) + b"%d" % path.stat().st_size
    except OSError:
        return b""
