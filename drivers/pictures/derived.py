"""A log that is made of other files."""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec

from drivers.logfile import Delivery, LogFile
from drivers.messages import Problem
from drivers.sniff import Format


class Derived(LogFile):
    """Messages that were read from files of another kind, as a `json` log. It is held in memory."""

    def __init__(self, paths: Sequence[Path], rows: Iterable[Any]) -> None:
        self.paths, self.path = list(paths), paths[0].parent if paths[1:] else paths[0]
        self.reading, self.lines_before, self.format = self.path, 0, Format("json")
        self.contents = {}
        self._rows: list[Delivery] = [row if isinstance(row, Problem) else (None, _line(row)) for row in rows]
        self.head = b"".join(row[1] for row in self._rows[:200] if not isinstance(row, Problem))
        self.size, self.position = len(self._rows) or 1, 0

    def deliveries(self) -> Iterator[Delivery]:
        for number, row in enumerate(self._rows, 1):
            self.position = number
            yield row


def _line(row: Any) -> bytes:
    return (
        json.dumps(row | {"type": "observation"}).encode() if isinstance(row, dict) else msgspec.json.encode(row)
    ) + b"\n"
