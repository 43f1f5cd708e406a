"""One drive of a batch. It may be run twice, or cut off anywhere, and its rows are still there once or not at all."""

import hashlib
import logging
import os
import re
import secrets
import threading
import time
from dataclasses import asdict, dataclass, replace
from datetime import date
from importlib.metadata import version
from pathlib import Path

from drivers.extras import MissingExtra, require
from drivers.logfile import UnreadableLog
from fusion.config import ConfigError
from fusion.exports.parquet import KINDS, Table
from fusion.exports.search import FinalState
from fusion.playback.plan import Plan, make_plan
from fusion.playback.replay import Replay
from fusion.playback.unread import skipped_logs, unread_logs
from fusion.results import Find, Fix, Rejected, Removed, Track

_MOST_WARNINGS = 20
_REVISION = 2
"""Of what a drive's `status` means. Results that were judged otherwise are not kept."""


@dataclass(slots=True)
class Outcome:
    """A row of the `drives` table. `inputs` is a digest of what the results depend on.

    A "partial" drive has the rows that a replay gives, and its `error` names the logs that could not be read.
    """

    drive: str
    status: str = "failed"
    error: str = ""
    warnings: str = ""
    fixes: int = 0
    tracks: int = 0
    finds: int = 0
    rejected: int = 0
    seconds: float = 0.0
    inputs: str = ""


@dataclass(frozen=True, slots=True)
class Job:
    """Its paths are absolute, and must be the same on every worker."""

    path: Path
    out: Path
    config: Path | None = None
    calibration: Path | None = None
    day: date | None = None

    def part(self, table: str) -> Path:
        digest = hashlib.sha256(os.fsencode(self.path)).hexdigest()[:12]
        return self.out / table / f"{re.sub(r'[^A-Za-z0-9-]+', '-', self.path.name).strip('-')[:60]}-{digest}.parquet"

    def run(self) -> Outcome:
        """An outcome of "kept" is an earlier run's, whose inputs have not changed. A partial drive stays partial."""
        outcome, began, heard = Outcome(str(self.path)), time.monotonic(), _Heard()
        logging.getLogger("fusion").addHandler(heard)
        try:
            plan = make_plan([self.path], self.config, self.calibration)
            outcome.inputs = self._digest(plan)
            if (earlier := self._earlier()) and earlier.status != "failed" and earlier.inputs == outcome.inputs:
                return replace(earlier, status="kept") if earlier.status == "done" else earlier
            self.part("drives").unlink(missing_ok=True)
            self._replay(plan, outcome)
        except Exception as error:  # whatever is wrong with one drive, the others go on
            known = isinstance(error, ConfigError | UnreadableLog | MissingExtra | OSError)
            outcome = Outcome(outcome.drive, error=str(error) if known else f"internal error: {error!r}")
        finally:
            logging.getLogger("fusion").removeHandler(heard)
        outcome.warnings, outcome.seconds = "\n".join(dict.fromkeys(heard.lines)), round(time.monotonic() - began, 2)
        return self.conclude(outcome)

    def conclude(self, outcome: Outcome) -> Outcome:
        """The drive's own row comes last, and vouches for the others."""
        for table in KINDS if outcome.status == "failed" else ():
            self.part(table).unlink(missing_ok=True)
        draft = _draft(self.part("drives"))
        require("pyarrow.parquet", "batch").write_table(
            require("pyarrow", "batch").Table.from_pylist([asdict(outcome)]), draft
        )
        draft.replace(self.part("drives"))
        return outcome

    def _replay(self, plan: Plan, outcome: Outcome) -> None:
        drafts, search = {name: _draft(self.part(name)) for name in KINDS}, FinalState()
        tables = {cls: Table(drafts[name], cls, outcome.drive) for name, cls in KINDS.items()}
        replay = Replay(plan, self.day)
        try:
            for results in replay.batches():
                for result in results:
                    if isinstance(result, Fix | Track):
                        tables[type(result)].add(result)
                    outcome.rejected += isinstance(result, Rejected)
                search.add(result for result in results if isinstance(result, Find | Removed))
            for find in search.finds(dismissed=True):
                tables[Find].add(find)
        finally:
            for table in tables.values():
                table.close()
        for name, draft in drafts.items():
            draft.replace(self.part(name))
        outcome.fixes, outcome.tracks, outcome.finds = (each.count for each in tables.values())
        outcome.error = "\n".join(unread_logs(self.path, replay))
        outcome.status = "partial" if outcome.error else "done"

    def _digest(self, plan: Plan) -> str:
        """Small files, such as configs, by their content; the others by their size and time."""
        terrain = (
            Path(plan.config.terrain.path) if plan.config and plan.config.terrain and plan.config.terrain.path else None
        )
        digest = hashlib.sha256(f"{version('eoir-fusion')} {_REVISION} {self.day}".encode())
        for path in sorted(
            {*plan.inputs, *skipped_logs(self.path, plan), *((terrain, *terrain.rglob("*")) if terrain else ())}
        ):
            if path.is_file():
                stat = path.stat()
                digest.update(
                    os.fsencode(path)
                    + (path.read_bytes() if stat.st_size < 65_536 else b"%d %d" % (stat.st_size, stat.st_mtime_ns))
                )
        return digest.hexdigest()[:16]

    def _earlier(self) -> Outcome | None:
        try:
            rows = require("pyarrow.parquet", "batch").ParquetFile(self.part("drives")).read().to_pylist()
            return Outcome(**rows[0]) if all(self.part(table).is_file() for table in KINDS) else None
        except (OSError, ValueError, TypeError, IndexError):
            return None


def _draft(path: Path) -> Path:
    """Readers of a data set pass over hidden files."""
    return path.with_name(f".{path.stem}.{secrets.token_hex(4)}.part")


class _Heard(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if len(self.lines) < _MOST_WARNINGS and record.thread == self._thread:  # a worker may run several drives
            self.lines.append(record.getMessage())
