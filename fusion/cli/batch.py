"""`fusion batch`."""

import contextlib
import sys
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from fusion.cli.common import ConfigOption, DateOption, say
from fusion.config import load_config


def batch(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Each is one drive, as fusion replay takes it.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Gets the Parquet data sets fixes, tracks, finds and drives.")
    ],
    config: ConfigOption = None,
    calibration: Annotated[Path | None, typer.Option(metavar="FILE", help="Lay this over each drive's config.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster that sees the same files.")
    ] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Local processes; by default one for each core.")] = None,
    date: DateOption = None,
) -> None:
    """Replay many drives at once, into GeoParquet."""
    from fusion.config.overlay import load_overlay
    from fusion.playback.batch import run_batch
    from fusion.playback.batch_job import Job

    for path, load in ((config, load_config), (calibration, load_overlay)):  # or every drive would fail alike
        if path:
            load(path)
    settings = config and config.resolve(), calibration and calibration.resolve(), date
    jobs = [Job(path, out.resolve(), *settings) for path in dict.fromkeys(path.resolve() for path in paths)]
    counts, unwritten = Counter[str](), list[str]()
    with contextlib.closing(run_batch(jobs, scheduler, workers)) as outcomes:
        for number, outcome in enumerate(outcomes, 1):
            if outcome.status == "unwritten":
                outcome.status = "failed"
                unwritten.append(outcome.error)
            counts[outcome.status] += 1
            rejected = f", {outcome.rejected} rejected" if outcome.rejected else ""
            facts = [f"{outcome.fixes} fixes, {outcome.finds} finds{rejected}"] * (outcome.status != "failed")
            facts += [f"{outcome.candidates} candidates, which fusion replay shows"] * bool(outcome.candidates)
            facts += outcome.error.splitlines()
            say([f"{number}/{len(jobs)} {outcome.drive}: {outcome.status}, {'; '.join(facts)}"])
    partial = f", partial {counts['partial']}" if counts["partial"] else ""
    say([f"Done {counts['done']}, unchanged {counts['kept']}, failed {counts['failed']}{partial}"])
    if unwritten:
        raise OSError(f"{unwritten[0]}; once that is mended, the same command does what is left")
    if counts["failed"] or partial:
        sys.exit(1)
