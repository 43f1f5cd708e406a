"""A simulated day through the live engine, learning its errors. Objects get new ids, and some have no range."""

import re
import subprocess
import sys
import time
import tomllib
from pathlib import Path

from benchmarks.replay import CONSTANT
from fusion.config.files import config_from_table
from fusion.engine import Engine
from fusion.simulation.drive import CONFIG, FILES, Drive


def resident_mb():
    return int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def day():
    engine = Engine(config_from_table(tomllib.loads(CONFIG.format(platform="day", **FILES) + CONSTANT), "benchmark"))
    add, steps_s, hours_s = engine.adjuster.add, [0.0], [0.0] * 24

    def timed(*arguments):
        began = time.thread_time()
        add(*arguments)
        steps_s[0] = max(steps_s[0], time.thread_time() - began)

    engine.adjuster.add = timed
    drive, count, marks = Drive(objects=3, attitude_hz=10, gps_hz=2, frame_hz=2), 0, {}
    for elapsed_s, source, data in drive.outputs(24 * 3600):
        if b"observation" in data:
            minute = int(elapsed_s // 60)
            if elapsed_s % 60 > 50:  # long enough for the tracks to end
                continue
            data = data.replace(b'"id":"', b'"id":"%d' % minute)
            data = data.replace(b'"range_m"', b'"unused"', 1) if minute % 30 == 1 else data
        began = time.perf_counter()
        count += len(engine.feed(drive.start + elapsed_s, source, data))
        hours_s[min(int(elapsed_s // 3600), 23)] += time.perf_counter() - began
        if elapsed_s >= 3600 and not marks:
            marks["1 h"] = resident_mb()
    print(f"{count} results; memory after 1 h {marks['1 h']:.1f} MB, after 24 h {resident_mb():.1f} MB")
    print(f"Work in the second hour {hours_s[1]:.1f} s, in the last {hours_s[-1]:.1f} s", end="; ")
    print(f"the longest step of the adjustment {1000 * steps_s[0]:.1f} ms")


def main():
    subprocess.run([sys.executable, "-c", "from benchmarks.memory import day; day()"], check=True)
