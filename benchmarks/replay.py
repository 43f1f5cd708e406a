"""The CPU time of `fusion replay` to JSON Lines, start-up included, against json.loads and against a release."""

import functools
import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.scoring import OUTSIDE, tool
from benchmarks.timing import best
from fusion.simulation.drive import Drive

ROOT, RELEASE = Path(__file__).parents[1], "b8e6ec8"
CONSTANT = "[errors.constant]\nheading_deg = 2\nboresight_deg = 0.7\ntime_s = 0.08\nheight_m = 4\nfocal_pct = 3\n"
# A child's peak memory starts from its parent's, so a small go-between starts it and reads the figure.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def command(folder):
    return [sys.executable, "-m", "fusion", "replay", str(folder), "--out", str(folder / "out.jsonl")]


def replay(folder, tree=ROOT):
    """With the code in that tree. As in an installed program, it is compiled only once, beside the folder."""
    environment = os.environ | {
        "PYTHONPATH": str(tree),
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": str(folder.parent / "compiled"),
    }
    subprocess.run(command(folder), check=True, stdout=subprocess.DEVNULL, cwd=tree, env=environment)


def cpu_s():
    """Of this process and of its children that have ended."""
    return sum(sum(resource.getrusage(whose)[:2]) for whose in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def peak_mb(folder):
    return (
        int(subprocess.run([sys.executable, "-c", MEASURE, *command(folder)], capture_output=True, check=True).stdout)
        / 1024
    )


def against_loads(short):
    """Gives the CPU seconds of the replay."""
    Drive(objects=1).save(short, 600)
    lines = [line for name in ("ans.jsonl", "eoir.jsonl") for line in (short / name).read_text().splitlines()]
    # Each GPS epoch is two NMEA sentences for us, and one JSON line for the peer.
    lines += ['{"type":"position","time":1780308000.2,"lat_deg":46.5620481,"lon_deg":7.9080652,"hae_m":1140.63}'] * 3001
    times = best(
        clock=cpu_s,
        replay=lambda: replay(short),
        # Ten passes last as long as one replay, so neither can be timed in a luckier moment than the other.
        loads=lambda: sum(1 for _ in range(10) for line in lines if json.loads(line)),
    )
    times["loads"] /= 10
    print(f"Ten minutes, {len(lines)} lines: {times['replay']:.2f} s; json.loads {times['loads']:.3f} s", end="")
    print(f" (replay takes {times['replay'] / times['loads']:.1f}×)", flush=True)
    with (short / "fusion.toml").open("a") as config:
        config.write(CONSTANT)
    learning = best(3, cpu_s, replay=lambda: replay(short))["replay"]
    print(f"With constant errors to learn: {learning:.2f} s ({learning / times['loads']:.1f}×)", flush=True)
    return times["replay"]


def against_release(scratch):
    archive = subprocess.run(["git", "archive", RELEASE, "fusion", "drivers"], cwd=ROOT, capture_output=True)
    if archive.returncode or not (OUTSIDE / "tools/flights.py").is_file():
        print(f"Skipped: the comparison needs {RELEASE} in this checkout's history, and the flights of ../shared")
        return
    (release := scratch / "release").mkdir()
    subprocess.run(["tar", "x"], cwd=release, input=archive.stdout, check=True)
    for name in ("search", "orbit"):
        tool("flights").write(name, 1, folder := scratch / name, seconds=330)
        ours, theirs = (functools.partial(replay, folder, tree) for tree in (ROOT, release))
        now, then = best(4, cpu_s, ours=ours, theirs=theirs).values()
        print(f"{name}, 330 s: {now:.2f} s; {RELEASE} {then:.2f} s ({now / then:.2f}×)", flush=True)


def main():
    with tempfile.TemporaryDirectory() as scratch:
        short, long = Path(scratch, "short"), Path(scratch, "long")
        short_s = against_loads(short)
        against_release(Path(scratch))
        Drive(objects=1).save(long, 6000)
        longer = best(1, cpu_s, replay=lambda: replay(long))["replay"]
        memory = f"{peak_mb(long):.0f} MB against {peak_mb(short):.0f} MB"
        print(f"Ten times as long: {longer / short_s:.1f}× the time; {memory}")
