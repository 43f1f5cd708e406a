"""`--out`: picks each file's format by its extension, and leaves no half-written export."""

import contextlib
import importlib
import itertools
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, Protocol

import msgspec

from fusion.config import ConfigError
from fusion.exports.summary import Summary
from fusion.results import Result


class Format(Protocol):
    def write(self, results: Sequence[Result]) -> None: ...

    def finish(self, summary: Summary) -> None: ...


class JsonLines:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._encode = file, msgspec.json.Encoder().encode_lines

    def write(self, results: Sequence[Result]) -> None:
        self._file.write(self._encode(results))
        self._file.flush()

    def finish(self, summary: Summary) -> None:
        pass


def _imported_on_use(module: str, name: str) -> Callable[[BinaryIO], Format]:
    return lambda file: getattr(importlib.import_module(f"fusion.exports.{module}"), name)(file)


FORMATS: dict[str, Callable[[BinaryIO], Format]] = {
    ".jsonl": JsonLines,
    ".ndjson": JsonLines,
    ".json": JsonLines,
    ".csv": _imported_on_use("table", "Csv"),
    ".geojson": _imported_on_use("geojson", "GeoJson"),
    ".kml": _imported_on_use("kml", "Kml"),
    ".gpx": _imported_on_use("gpx", "Gpx"),
    ".html": _imported_on_use("report", "Report"),
}


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """Written under another name, and put in place only if the block succeeds."""
    if path.exists() and not path.is_file():  # a pipe or a device
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def check_targets(targets: Sequence[Path], inputs: Iterable[Path]) -> None:
    """Raises ConfigError before anything is written."""
    existing = [path for path in inputs if path.exists()]
    for index, path in enumerate(targets):
        if path.exists() and any(path.samefile(other) for other in existing):
            raise ConfigError(f"{path} is an input, and is never overwritten; choose another name")
        if path.is_dir() or not path.absolute().parent.is_dir():
            raise ConfigError(f"{path} must be a file in a folder that exists")
        if path.resolve() in [other.resolve() for other in targets[:index]]:
            raise ConfigError(f"{path} is given twice")


def check_outputs(names: Sequence[str], inputs: Iterable[Path]) -> list[Path]:
    """Gives those that are files. Raises ConfigError."""
    paths = [Path(name) for name in names if name != "-"]
    check_targets(paths, inputs)
    for path in paths:
        if path.suffix.lower() not in FORMATS:
            raise ConfigError(f"--out {path}: the extension must be one of {', '.join(FORMATS)}; - is standard output")
    return paths


def _make_way(path: Path, appending: bool) -> None:
    if not appending:
        path.rename(next(new for n in itertools.count(1) if not (new := path.with_stem(f"{path.stem}.{n}")).exists()))
        return
    with path.open("rb+") as file:  # a power cut may have left half a line
        file.seek(-1, os.SEEK_END)
        file.write(b"" if file.read(1) == b"\n" else b"\n")


@contextlib.contextmanager
def open_outputs(
    names: Sequence[str], inputs: Iterable[Path], summary: Summary, live: bool = False, keep: bool = False
) -> Iterator[list[Format]]:
    """Live, JSON Lines are written in place, so that they can be followed and outlast a power cut.

    To `keep` an earlier run's output, JSON Lines are added to, and any other file is renamed NAME.1.EXT and so on.
    """
    paths = check_outputs(names, inputs)
    with contextlib.ExitStack() as stack:
        formats: list[Format] = [JsonLines(sys.stdout.buffer)] if "-" in names else []
        for path in paths:
            make = FORMATS[path.suffix.lower()]
            if keep and path.is_file() and path.stat().st_size:
                _make_way(path, appending=make is JsonLines)
            in_place = live and make is JsonLines
            formats.append(
                make(stack.enter_context(path.open("ab" if keep else "wb") if in_place else whole_file(path)))
            )
        yield formats
        for each in formats:
            each.finish(summary)
