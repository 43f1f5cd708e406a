"""`fusion batch` against a shell loop of `fusion replay`, and its memory with few drives and many."""

import contextlib
import shutil
import tempfile
import time
from pathlib import Path

import psutil

from fusion.simulation.drive import Drive
from tests.parts import Processes, command


def batch(processes, drives, *arguments):
    """Its time, and the most that it and its workers held together, in MB."""
    shutil.rmtree(out := processes.folder / "out", ignore_errors=True)
    began, process, most = time.monotonic(), processes.fusion("batch", *drives, "--out", out, *arguments), 0
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
            most = max(most, sum(each.memory_info().rss for each in family))
        time.sleep(0.25)
    assert not process.returncode, process.output()
    return time.monotonic() - began, most / 1e6


def main(count=40, seconds=120):
    with tempfile.TemporaryDirectory() as name, Processes(folder := Path(name)) as processes:
        drives = [folder / f"drive-{k}" for k in range(count)]
        for seed, drive in enumerate(drives):
            drive.mkdir()
            Drive(seed=seed).save(drive, seconds)
        began = time.monotonic()
        for drive in drives:
            command("replay", drive, "--out", folder / "one.jsonl")
        loop_s = time.monotonic() - began
        (ours_s, many_mb), (one_s, _) = batch(processes, drives), batch(processes, drives, "--workers", 1)
        _, few_mb = batch(processes, drives[: count // 4])
    print(f"{count} drives of {seconds} s: {ours_s:.0f} s, {ours_s / loop_s:.2f} of a loop of replays", end="")
    print(f" and {ours_s / one_s:.2f} of one worker; {many_mb:.0f} MB, and {few_mb:.0f} MB for {count // 4} drives")
