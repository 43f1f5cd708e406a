import os
import time
from pathlib import Path


def keep_to_one_core(process):
    for thread in Path(f"/proc/{process.pid}/task").iterdir():
        os.sched_setaffinity(int(thread.name), {min(os.sched_getaffinity(0))})


def used_s(process):
    return sum(map(int, Path(f"/proc/{process.pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")


def best(rounds=7, clock=time.perf_counter, **jobs):
    """Each job's shortest time. They take turns, so that a busy moment does not fall on one alone."""
    times = dict.fromkeys(jobs, float("inf"))
    for _ in range(rounds):
        for name, job in jobs.items():
            began = clock()
            job()
            times[name] = min(times[name], clock() - began)
    return times


def compare(title, count, unit, **jobs):
    """The first job is ours."""
    times = best(**jobs)
    ours, scale = next(iter(times.values())), {"ns": 1e9, "µs": 1e6}[unit] / count
    peers = ", ".join(
        f"{name} {seconds * scale:.3g} ({seconds / ours:.2f}×)" for name, seconds in list(times.items())[1:]
    )
    print(f"{title}: {ours * scale:.3g} {unit}; {peers}", flush=True)
