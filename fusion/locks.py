"""A file that one program holds at a time. The system lets go of it when that program dies."""

import importlib
from typing import IO, Any


def hold(file: IO[Any]) -> bool:
    """Until the file is closed. False if another has it; a disk that has no locks refuses nobody."""
    try:
        try:
            fcntl = importlib.import_module("fcntl")
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except ImportError:
            msvcrt = importlib.import_module("msvcrt")
            file.seek(1 << 30)  # Windows lets nobody read what is locked, so this is a byte far beyond the end
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        pass
    return True
