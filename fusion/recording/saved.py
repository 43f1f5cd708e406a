"""The file of a saved search: a line with its version, and then a message on each line. See docs/recording.md."""

import codecs
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, TypeVar

import msgspec

from fusion.config import ConfigError

log = logging.getLogger("fusion")

FORMAT_VERSION = 2
T = TypeVar("T")


class Head(msgspec.Struct, tag="eoir-fusion-search", tag_field="type", omit_defaults=True):
    """A review's has the letters of its `reviewer`, and a digest of the `owner` who may add to it."""

    format_version: int
    reviewer: Annotated[str, msgspec.Meta(pattern="^[A-Z]{0,8}$")] = ""
    owner: str = ""


def draft_path(path: Path) -> Path:
    """A file is written anew under this name and then renamed, so a power cut leaves the old one or the new."""
    return path.with_name(path.name + ".part")


def write_through(path: Path, lines: Sequence[bytes], anew: bool) -> int:
    """Gives the file's size, once the lines are on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb" if anew else "ab") as file:
        file.writelines(lines)
        file.flush()
        os.fsync(file.fileno())
        return file.tell()


def read_saved(path: Path, decode: Callable[[bytes], T]) -> Iterator[Head | T | None]:
    """None is a line that cannot be used, and is named in the log. Raises OSError, or ConfigError if it is too new."""
    if not path.stat().st_size:
        log.warning("%s is empty, so whatever search it held is lost", path, extra={"topic": "journal"})
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            try:
                if number == 1:
                    head = msgspec.json.decode(line.removeprefix(codecs.BOM_UTF8), type=Head)
                    if head.format_version > FORMAT_VERSION:
                        raise ConfigError(f"{path}: its format is version {head.format_version}, from a later release")
                    yield head
                elif line.strip():
                    yield decode(line)
            except (msgspec.MsgspecError, ValueError, RecursionError) as error:
                log.warning("%s, line %d: %s; the rest is read", path, number, error, extra={"topic": "journal"})
                yield None
