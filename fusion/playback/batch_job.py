"""One drive of a batch. It may be run twice, or cut off anywhere, and its rows are still there once or not at all."""

import contextlib
import hashlib
import logging
import os
import re
import threading
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from datetime import date
from importlib.metadata import version
from pathlib import Path

from drivers.extras import MissingExtra, require
from drivers.logfile import UnreadableLog
from fusion.config import ConfigError
from fusion.exports.parquet import KINDS, Table
from fusion.exports.search import FinalState
from fusion.exports.summary import Summary
from fusion.playback.drafts import Draft, Unwritable
from fusion.playback.plan import Plan, make_plan
from fusion.playback.replay import Replay
from fusion.playback.unread import skipped_logs, unread_logs
from fusion.results import Candidate, Find, Fix, Rejected, Removed, Track

_MOST_WARNINGS = 20
_REVISION = 3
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
    candidates: int = 0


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
        """Two outcomes are in no row, and leave an earlier run's files as they are.

        "kept" is a drive that was done, and whose inputs have not changed; a partial one stays partial. "unwritten" is
        one whose files could not be written.
        """
        outcome, began, heard = Outcome(str(self.path)), time.monotonic(), _Heard()
        logging.getLogger("fusion").addHandler(heard)
        with contextlib.ExitStack() as stack:
            drafts: list[Draft] = []
            try:
                plan = make_plan([self.path], self.config, self.calibration)
                outcome.inputs = self._digest(plan)
                if (earlier := self._earlier()) and earlier.status != "failed" and earlier.inputs == outcome.inputs:
                    return replace(earlier, status="kept") if earlier.status == "done" else earlier
                drafts = self._replay(plan, outcome, stack)
            except Unwritable as error:
                return self._unwritten(error)
            except Exception as error:  # whatever is wrong with one drive, the others go on
                known = isinstance(error, ConfigError | UnreadableLog | MissingExtra | OSError)
                outcome = Outcome(outcome.drive, error=str(error) if known else f"internal error: {error!r}")
            finally:
                logging.getLogger("fusion").removeHandler(heard)
            outcome.warnings = "\n".join(dict.fromkeys([*outcome.warnings.splitlines(), *heard.lines]))
            outcome.seconds = round(time.monotonic() - began, 2)
            return self.conclude(outcome, drafts)

    def conclude(self, outcome: Outcome, drafts: Sequence[Draft] = ()) -> Outcome:
        """Nothing is replaced until all is on the disk. The drive's own row comes last, and vouches for the others."""
        try:
            with Draft(self.part("drives")) as row:
                arrow = require("pyarrow", "batch")
                table, content = arrow.Table.from_pylist([asdict(outcome)]), arrow.BufferOutputStream()
                require("pyarrow.parquet", "batch").write_table(table, content)
                row.write(content.getvalue())
                for draft in (*drafts, row):
                    draft.sync()
                for name in ("drives", *(() if drafts else KINDS)):
                    self.part(name).unlink(missing_ok=True)
                for draft in (*drafts, row):
                    draft.publish()
        except OSError as error:
            return self._unwritten(error)
        return outcome

    def _unwritten(self, error: OSError) -> Outcome:
        return Outcome(str(self.path), "unwritten", f"{error.filename}: {error.strerror}")

    def _replay(self, plan: Plan, outcome: Outcome, stack: contextlib.ExitStack) -> list[Draft]:
        drafts, tables = [stack.enter_context(Draft(self.part(name))) for name in KINDS], dict[type, Table]()
        for draft, cls in zip(drafts, KINDS.values(), strict=True):
            tables[cls] = Table(draft, cls, outcome.drive)
            stack.callback(tables[cls].abandon)
        replay, search, summary = Replay(plan, self.day), FinalState(), Summary()
        for results in replay.batches():
            for result in results:
                if isinstance(result, Fix | Track):
                    tables[type(result)].add(result)
            summary.count(result for result in results if isinstance(result, Fix | Rejected))
            search.add(result for result in results if isinstance(result, Find | Removed | Candidate))
        for find in search.finds(dismissed=True):
            tables[Find].add(find)
        for table in tables.values():
            table.close()
        outcome.fixes, outcome.tracks, outcome.finds = (each.count for each in tables.values())
        outcome.rejected = summary.rejections.total()
        if outcome.rejected > outcome.fixes:
            ((reason, count),) = summary.rejections.most_common(1)
            outcome.warnings = f"most sightings were rejected, {count} as {reason}: {summary.examples[reason]}"
        outcome.candidates = search.candidate_count
        outcome.error = "\n".join(unread_logs(self.path, replay) or _unread_sightings(summary))
        outcome.status = "partial" if outcome.error else "done"
        return drafts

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


def _unread_sightings(summary: Summary) -> list[str]:
    """A camera's log may be sound by its count of messages, as most are angles, and still have lost what was seen."""
    bad, total = summary.rejections["bad_message"], summary.rejections.total() + summary.fixes.total()
    if 2 * bad <= total:
        return []
    return [f"{bad} of {total} sightings could not be read. First: {summary.examples['bad_message']}"]


class _Heard(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if len(self.lines) < _MOST_WARNINGS and record.thread == self._thread:  # a worker may run several drives
            self.lines.append(record.getMessage())
