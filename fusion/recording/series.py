"""The files of a recording: NAME.mcap, then NAME.0002.mcap, NAME.0003.mcap and so on."""

import glob
import re
from pathlib import Path

MAGIC = b"\x89MCAP0\r\n"
LIBRARY = "eoir-fusion"


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(100)


def is_recording(path: Path) -> bool:
    """A series keeps its name after its first file has been deleted."""
    if path.suffix.lower() == ".mcap":
        return bool(parts(path))
    return path.is_file() and _head(path).startswith(MAGIC)


def is_ours(path: Path) -> bool:
    """Only such a file is ever deleted to make room."""
    head = _head(path)
    return not head or (head.startswith(MAGIC) and LIBRARY.encode() in head)


def order(path: Path) -> tuple[Path, int]:
    """The series that a file belongs to, and its number."""
    if found := re.fullmatch(r"(.+)\.(\d{4,})", path.stem):
        return path.with_name(found[1] + path.suffix), int(found[2])
    return path, 1


def parts(first: Path) -> list[Path]:
    """The files that exist of the series that begins with `first`, in order."""
    later = first.parent.glob(f"{glob.escape(first.stem)}.[0-9]*{glob.escape(first.suffix)}")
    return [first] * first.is_file() + sorted((path for path in later if order(path)[0] == first), key=order)


def next_part(first: Path) -> Path:
    """Never one that exists, so a restart adds to the series."""
    if not (existing := parts(first)):
        return first
    number = 1 if existing[-1] == first else order(existing[-1])[1]
    return first.with_name(f"{first.stem}.{number + 1:04d}{first.suffix}")
