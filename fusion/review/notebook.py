"""The file that this reviewer adds to: beside the pictures, or if need be in the user's own folder."""

import contextlib
import getpass
import hashlib
import logging
import secrets
import socket
from collections.abc import Sequence
from pathlib import Path

import msgspec

from fusion.locks import hold
from fusion.playback.reviewed import letters_of
from fusion.recording.saved import FORMAT_VERSION, Head, write_through
from fusion.recording.work import PATTERN, Deed, home_folder

log = logging.getLogger("fusion")

_encode = msgspec.json.Encoder().encode_lines


class Notebook:
    """It goes on with the file that this user began in this very folder, unless another program has that open.

    A copy of the folder is somebody else's, and gets new `letters`. So no callsign is given twice. Raises OSError.
    """

    def __init__(self, folder: Path) -> None:
        self._locks, self._whole = contextlib.ExitStack(), b""
        self._owner = hashlib.sha256(repr((socket.gethostname(), _user(), folder.resolve())).encode()).hexdigest()[:16]
        self.letters, self.path = letters_of(secrets.token_bytes(8)), Path()
        self._saved = 0
        """How much of `_whole`, which is all that the file should hold, is known to be in it."""
        if not any(map(self._resume, [*sorted(folder.glob(PATTERN)), *sorted(home_folder().glob(PATTERN))])):
            self._whole = _encode([Head(FORMAT_VERSION, self.letters, self._owner)])
            try:
                self._begin(folder)
            except OSError:
                self._begin(home_folder())

    def add(self, deeds: Sequence[Deed]) -> None:
        """They are on a disk when it returns. Raises OSError, and then tries them again with the next."""
        self._whole += _encode(deeds)
        try:
            if self.path.stat().st_size != self._saved:
                raise OSError(0, "the file was changed, or only a part was written")
            self._saved = write_through(self.path, [self._whole[self._saved :]], anew=False)
        except OSError as error:
            before = self.path
            self._begin(home_folder())
            log.warning("%s cannot be written (%s), so the work is now in %s", before, error.strerror, self.path)

    def close(self) -> None:
        self._locks.close()

    def _resume(self, path: Path) -> bool:
        with contextlib.suppress(OSError, msgspec.MsgspecError, ValueError), contextlib.ExitStack() as stack:
            head = msgspec.json.decode(path.read_bytes().partition(b"\n")[0], type=Head)
            if head.owner == self._owner and head.reviewer and hold(stack.enter_context(path.open("ab"))):
                self.letters, self.path, self._whole = head.reviewer, path.resolve(), path.read_bytes()
                self._saved = len(self._whole)
                self._whole += b"\n" * (not self._whole.endswith(b"\n"))  # a power cut may have left half a line
                self._locks.enter_context(stack.pop_all())
                return True
        return False

    def _begin(self, folder: Path) -> None:
        """No file that is there is written over."""
        names = (f"review-{self.letters}{f'-{count}' * (count > 1)}.finds" for count in range(1, 1_000_000))
        path = next(path for name in names if not (path := folder / name).exists())
        try:
            self._saved = write_through(path, [self._whole], anew=True)
            hold(self._locks.enter_context(path.open("ab")))
        except OSError:
            with contextlib.suppress(OSError):
                path.unlink()
            raise
        self.path = path.resolve()


def _user() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError, ImportError):
        return ""
