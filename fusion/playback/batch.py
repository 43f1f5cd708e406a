"""`fusion batch`: many drives on Dask."""

import contextlib
import logging
import os
import tempfile
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

from drivers.extras import require
from fusion.exports.parquet import KINDS
from fusion.playback.batch_job import Job, Outcome

_CONNECT_S = 5
_DEAF = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"  # Ctrl-C is ours; we then stop the workers


def run_batch(jobs: Sequence[Job], scheduler: str | None, workers: int | None) -> Generator[Outcome, None, None]:
    """Each outcome as it comes. The workers write the files, so only those rows travel."""
    distributed = require("distributed", "batch")
    require("pyarrow", "batch")
    folders = [jobs[0].out / table for table in (*KINDS, "drives")]
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
    with _client(distributed, scheduler, min(workers or os.cpu_count() or 1, len(jobs))) as client:
        futures = dict(zip(client.map(Job.run, jobs, pure=False), jobs, strict=True))
        for future in distributed.as_completed(futures):
            try:
                yield future.result()
            except Exception as error:  # it has killed every worker that took it, or they cannot load our code
                job = futures[future]
                yield job.conclude(Outcome(str(job.path), error=f"the workers could not run it: {error}"))
    stems = {job.part("drives").stem for job in jobs}
    for draft in (path for folder in folders for path in folder.glob(".*.part")):
        if draft.name.split(".")[1] in stems:
            draft.unlink(missing_ok=True)


def _check_room(scratch: Path) -> None:
    """Without it Dask says only that a nanny failed to start, after pages of tracebacks."""
    try:
        scratch.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            Path(folder, "probe").write_bytes(b"\n")
    except OSError as error:
        raise OSError(error.errno, f"{error.strerror}; Dask needs a little room there", str(scratch)) from None


@contextlib.contextmanager
def _client(distributed: Any, scheduler: str | None, workers: int) -> Iterator[Any]:
    logging.getLogger("distributed").setLevel(logging.ERROR)
    if scheduler:
        with distributed.Client(scheduler, timeout=_CONNECT_S) as client:
            yield client
        return
    dask = require("dask", "batch")
    _check_room(Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()))
    # Dask's profiler would stop each worker a hundred times a second.
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            preload=[_DEAF],
            silence_logs=logging.ERROR,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client
