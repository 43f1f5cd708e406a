"""A batch's files are written under hidden names, which readers of a data set pass over."""

import contextlib
import io
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any


class Unwritable(OSError):
    """A fault of the output, such as a full disk, and not of the drive."""


class Draft(io.FileIO):
    """It goes when it is closed, unless it has been published. Its errors are Unwritable, with the final path."""

    def __init__(self, path: Path) -> None:
        self._path, self._hidden = path, path.with_name(f".{path.stem}.{secrets.token_hex(4)}.part")
        with self._named():
            super().__init__(self._hidden, "wb")

    def write(self, data: Any, /) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._named():
            while rest:  # a disk that is nearly full takes a part, and complains only at the next
                rest = rest[super().write(rest) :]
        return len(whole)

    def sync(self) -> None:
        """A network's file system may say only now that it is full."""
        with self._named():
            os.fsync(self.fileno())

    def publish(self) -> None:
        with self._named():
            super().close()
            self._hidden.replace(self._path)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            super().close()
        with contextlib.suppress(OSError):
            self._hidden.unlink()

    @contextlib.contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Unwritable(error.errno, error.strerror, str(self._path)) from None
