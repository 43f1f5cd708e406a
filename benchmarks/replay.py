"""`fusion replay` to JSON Lines, start-up included, against json.loads on as many lines."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import best
from fusion.simulation.drive import Drive

CONSTANT = "[errors.constant]\nheading_deg = 2\nboresight_deg = 0.7\ntime_s = 0.08\nheight_m = 4\nfocal_pct = 3\n"
# A child's peak memory starts from its parent's, so a small go-between starts it and reads the figure.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def command(folder):
    return [sys.executable, "-m", "fusion", "replay", str(folder), "--out", str(folder / "out.jsonl")]


def peak_mb(folder):
    return (
        int(subprocess.run([sys.executable, "-c", MEASURE, *command(folder)], capture_output=True, check=True).stdout)
        / 1024
    )


def main():
    with tempfile.TemporaryDirectory() as scratch:
        short, long = Path(scratch, "short"), Path(scratch, "long")
        Drive(objects=1).save(short, 600)
        Drive(objects=1).save(long, 6000)
        lines = [line for name in ("ans.jsonl", "eoir.jsonl") for line in (short / name).read_text().splitlines()]
        # Each GPS epoch is two NMEA sentences for us, and one JSON line for the peer.
        lines += [
            '{"type":"position","time":1780308000.2,"lat_deg":46.5620481,"lon_deg":7.9080652,"hae_m":1140.63}'
        ] * 3001
        times = best(
            replay=lambda: subprocess.run(command(short), check=True, stdout=subprocess.DEVNULL),
            # Ten passes last as long as one replay, so neither can be timed in a luckier moment than the other.
            loads=lambda: sum(1 for _ in range(10) for line in lines if json.loads(line)),
        )
        times["loads"] /= 10
        print(f"Ten minutes, {len(lines)} lines: {times['replay']:.2f} s; json.loads {times['loads']:.3f} s", end="")
        print(f" (replay takes {times['replay'] / times['loads']:.1f}×)", flush=True)
        with (short / "fusion.toml").open("a") as config:
            config.write(CONSTANT)
        learning = best(3, replay=lambda: subprocess.run(command(short), check=True, stdout=subprocess.DEVNULL))[
            "replay"
        ]
        print(f"With constant errors to learn: {learning:.2f} s ({learning / times['loads']:.1f}×)", flush=True)
        longer = best(1, replay=lambda: subprocess.run(command(long), check=True, stdout=subprocess.DEVNULL))["replay"]
        memory = f"{peak_mb(long):.0f} MB against {peak_mb(short):.0f} MB"
        print(f"Ten times as long: {longer / times['replay']:.1f}× the time; {memory}")
