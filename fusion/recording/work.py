"""What reviewers have done with a flight's pictures. Each has a saved search of their own, and all of those merge.

No file is ever written by two, so work is added by copying a file. They merge to the same in any order.
"""

import os
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeAlias

import msgspec

from fusion.recording.saved import Head, read_saved
from fusion.results import Find, InPicture, Removed
from fusion.sanity import is_sane
from fusion.search.document import key_of
from fusion.search.words import NONE, Words

REVIEW = "review"
"""The `search_id` of the finds that the program made. That of a person's marks has their letters after it."""
PATTERN = "review-*.finds"
_LEVELS_UP = 3  # a card's photos lie two folders below it


class Looked(msgspec.Struct, tag="looked", frozen=True):
    """A photo, or a video around that frame, was on the screen."""

    picture: InPicture


class Judged(msgspec.Struct, tag="judged", frozen=True):
    """A detector's candidate was dismissed, or brought back. The latest counts. One that is accepted is a find."""

    picture: InPicture
    dismissed: bool
    time: float


Deed: TypeAlias = Find | Removed | Looked | Judged
_decoder = msgspec.json.Decoder(Deed)


def home_folder() -> Path:
    """For the work on cards that cannot be written."""
    usual = Path(os.path.expanduser("~/Library/Application Support" if sys.platform == "darwin" else "~/.local/share"))  # noqa: PTH111
    return Path(os.environ.get("XDG_DATA_HOME") or os.environ.get("APPDATA") or usual) / "eoir-fusion" / "reviews"


def folders_around(pictures: Iterable[Path]) -> list[Path]:
    """Where work on these may be."""
    own = {path.absolute() for path in {each.parent for each in pictures}}
    return [*sorted({folder for each in own for folder in (each, *each.parents[:_LEVELS_UP])}), home_folder()]


class Work:
    """`finds` are by their keys, with everyone's words. `files` are those that had anything for the pictures at hand.

    All of a file that was `given` counts. Of others, only that whose picture is at hand does.
    `damaged` are the files that have lost a line.
    """

    def __init__(self, given: Iterable[Path], folders: Iterable[Path], is_at_hand: Callable[[InPicture], bool]) -> None:
        self.looked, self.judged, self.files = set[InPicture](), dict[InPicture, Judged](), dict[Path, None]()
        self._given, self._folders, self._is_at_hand = {path.resolve() for path in given}, list(folders), is_at_hand
        self.damaged, self._left_out = dict[Path, None](), defaultdict[Path, set[str]](set)
        self._records, self._words = dict[str, Find](), dict[str, Words]()
        self._holders, self._removers = defaultdict[str, set[str]](set), defaultdict[str, set[str]](set)
        self._read, self._numbers = dict[Path, tuple[int, int]](), defaultdict[str, int](int)

    @property
    def finds(self) -> dict[str, Find]:
        """One that was taken back stays if another reviewer has said something of it."""
        return {
            key: self.shown(find) for key, find in self._records.items() if self._holders[key] - self._removers[key]
        }

    @property
    def left_out(self) -> int:
        """How many finds of `files` are in pictures that are not at hand."""
        keys = {key for path in self.files for key in self._left_out[path]}
        return sum(key not in self._records and not self._removers[key] for key in keys)

    def shown(self, find: Find) -> Find:
        return self._words.get(key_of(find), NONE).shown_on(find)

    def holds(self, reviewer: str, key: str) -> bool:
        return reviewer in self._holders[key]

    def last_number(self, prefix: str) -> int:
        """That a callsign has ever had."""
        return self._numbers[prefix]

    def read(self, but: Path | None = None) -> bool:
        """The files that are new or have changed; True if there were any. Raises OSError and ConfigError."""
        return self.take_in(self.news(but))

    def news(self, but: Path | None = None) -> list[tuple[Path, list[Head | Deed | None]]]:
        """The reading alone, which another thread may do."""
        found = {path.resolve() for folder in self._folders for path in _files_in(folder)} | self._given
        news = []
        for path in sorted(found - {but}):
            if path.exists() and (state := ((status := path.stat()).st_size, status.st_mtime_ns)) != self._read.get(
                path
            ):
                self._read[path] = state
                news.append((path, list(read_saved(path, _decode))))
        return news

    def take_in(self, news: list[tuple[Path, list[Head | Deed | None]]]) -> bool:
        for path, lines in news:
            reviewer, number = path.name, 0
            for line in lines:
                if isinstance(line, Find) and line.search_id == f"{REVIEW}-{reviewer}":
                    number = max(number, line.number)
                if line is None:  # it may have been a mark, whose callsign has been on the radio
                    self.damaged[path], number = None, number + 1
                    self._numbers[reviewer] = max(self._numbers[reviewer], number)
                elif isinstance(line, Head):
                    reviewer = line.reviewer or reviewer
                elif isinstance(line, Removed):
                    self.take(reviewer, line)
                elif path in self._given or (line.picture and self._is_at_hand(line.picture)):
                    self.files[path] = None
                    self.take(reviewer, line)
                elif isinstance(line, Find):
                    self._left_out[path].add(key_of(line))
                    if line.search_id != REVIEW:
                        self._count(line)
        return bool(news)

    def take(self, reviewer: str, deed: Deed) -> None:
        if isinstance(deed, Looked):
            self.looked.add(deed.picture)
        elif isinstance(deed, Judged):
            self.judged[deed.picture] = max(
                deed, self.judged.get(deed.picture, deed), key=lambda e: (e.time, -e.dismissed)
            )
        elif isinstance(deed, Removed):
            self._removers[f"{deed.platform}/{deed.key}"].add(reviewer)
        else:
            self._count(deed)
            self._holders[key := key_of(deed)].add(reviewer)
            self._words[key] = self._words.get(key, NONE).join(Words.of(deed))
            self._records[key] = max(deed, self._records.get(key, deed), key=lambda find: find.members[0].changed)

    def _count(self, find: Find) -> None:
        prefix = re.sub(r"\d+$", "", find.callsign)
        self._numbers[prefix] = max(self._numbers[prefix], find.number)


def _files_in(folder: Path) -> list[Path]:
    try:
        return [path for path in folder.glob(PATTERN) if path.is_file() and os.access(path, os.R_OK)]
    except OSError:
        return []


def _decode(line: bytes) -> Deed:
    deed: Deed = _decoder.decode(line)
    if isinstance(deed, Find) and not (is_sane(deed) and deed.members):
        raise ValueError("a place or a time is out of range, or the find has no member")
    return deed
