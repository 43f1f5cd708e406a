"""What has been worked out from pictures, kept for the next run. Anything in it may be lost or deleted at any time."""

import contextlib
import functools
import hashlib
import io
import logging
import os
import sys
import threading
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from drivers.pictures.film import fingerprint_of_file

log = logging.getLogger("fusion")

MAX_BYTES = 1 << 30
"""A photo takes some 60 kB, and a minute of video 50 kB."""
Arrays = Mapping[str, Any]


def default_folder() -> Path:
    home = Path("~/Library/Caches" if sys.platform == "darwin" else "~/.cache").expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or home) / "eoir-fusion"


@functools.cache
def code_of(package: str) -> bytes:
    """A digest of one of our packages."""
    paths = sorted((Path(__file__).parents[1] / package).glob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).digest()


def version_of(path: Path) -> str:
    """A fingerprint would miss damage in the middle of a file, and its repair. Raises OSError."""
    return f"{fingerprint_of_file(path)} {path.stat().st_mtime_ns}"


class Cache:
    """Entries are known by a digest of all that they depend on, which includes the product's own code."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._warned = (folder or default_folder()) / "vision", False
        self._grown = False

    def get(self, key: object) -> Arrays | None:
        try:
            with (path := self._path(key)).open("rb") as file, np.load(file) as arrays:
                found = dict(arrays)
        except (OSError, ValueError, EOFError, TypeError, NotImplementedError, RuntimeError, zipfile.BadZipFile):
            return None
        with contextlib.suppress(OSError):
            path.touch()
        return found

    def put(self, key: object, arrays: Arrays) -> None:
        """Under another name first, since two runs may write the same entry."""
        np.savez(data := io.BytesIO(), **arrays)
        draft = (path := self._path(key)).with_suffix(f".{os.getpid()}-{threading.get_ident()}")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(data.getvalue())
            draft.replace(path)
            self._grown = True
        except OSError as error:
            with contextlib.suppress(OSError):
                draft.unlink()
            if not self._warned:
                self._warned, mend = True, "the next run will be as slow; set vision.cache to another folder"
                log.warning("%s cannot be written (%s), so %s", self._folder, error.strerror, mend)

    def trim(self) -> None:
        """What was used longest ago goes first."""
        if not self._grown:
            return
        with contextlib.suppress(OSError):
            entries, size = [(path.stat(), path) for path in self._folder.iterdir()], 0
            for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
                if (size := size + status.st_size) > MAX_BYTES:
                    path.unlink()

    def _path(self, key: object) -> Path:
        return self._folder / f"{hashlib.sha256(code_of('vision') + repr(key).encode()).hexdigest()[:32]}.npz"
