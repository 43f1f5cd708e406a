"""Text that is known early and belongs late in a file. Finds lead an export, and are known only at its end."""

import shutil
import tempfile
from typing import BinaryIO


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(1 << 20)  # noqa: SIM115 (closed by pour)

    def write(self, data: bytes) -> None:
        self._file.write(data)

    def pour(self, file: BinaryIO) -> None:
        with self._file:
            self._file.seek(0)
            shutil.copyfileobj(self._file, file)
