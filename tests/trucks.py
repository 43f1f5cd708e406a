"""A truck with a precise INS, and a way to send any scene to the live engine as its devices would."""

import json
import tomllib
from dataclasses import dataclass

import numpy as np

import fusion
from fusion.config.files import config_from_table
from tests.scenes import ERRORS, Scene, columns, moving, only, toml

RTK = dict(horizontal_m=0.02, vertical_m=0.04, yaw_deg=0.02, tilt_deg=0.01, gimbal_deg=0.005, pixel_px=0.5, range_m=0.1)


def _steps(rng, seconds, every_s, sizes):
    """A grid of times, and values on it that are 0 but for a second or two now and then."""
    grid = np.arange(0, seconds + 1, 0.001)
    values, start = np.zeros(len(grid)), rng.uniform(0.5, 1) * every_s
    for size in np.resize(sizes, int(seconds)):
        values[(grid >= start) & (grid < start + rng.uniform(1, 2))] = size
        start += rng.uniform(0.75, 1.25) * every_s
    return grid, values


def truck(seed, swerves=False, slews=False, **changes):
    """It sways along a winding road, and lases a mast a kilometre off. Its sensors are free of noise by default.

    With `swerves` it brakes or speeds up at 4 m/s² and turns at 20°/s, and with `slews` its gimbal jumps to 6°/s,
    each without warning about every eight seconds.
    """
    rng = np.random.default_rng(4000 + seed)
    seconds, phase = changes.setdefault("seconds", 40), rng.uniform(0, 7, 5)
    grid, push = _steps(rng, seconds, 8, [-4.0 * swerves, 4.0 * swerves])
    turn, slew = (_steps(rng, seconds, 8, [size, -size])[1] for size in (20.0 * swerves, 6.0 * slews))
    heading = 30 * np.sin(0.15 * grid + phase[0]) + np.cumsum(turn) * 0.001
    speed, aside = 12 + np.cumsum(push) * 0.001, np.radians(np.cumsum(slew) * 0.001) * 1000
    north, east = (np.cumsum(speed * part(np.radians(heading))) * 0.001 for part in (np.cos, np.sin))

    def path(t):
        place = columns(t, np.interp(t, grid, north), np.interp(t, grid, east), 0.3 * np.sin(0.5 * t + phase[1]) - 2)
        sway = 3 * np.sin(1.7 * t + phase[2]), 4 * np.sin(1.3 * t + phase[3])
        return place, columns(t, np.interp(t, grid, heading), *sway)

    def aim(t):
        return columns(t, 250 + np.interp(t, grid, aside), 1100, -20)

    usual = dict(path=path, objects=[moving(250, 1100, down=-20)], aim=aim, errors=ERRORS, seed=seed)
    return Scene(**usual | changes)


def events_of(folder):
    """A folder like the outside truck's, as a scene's `events`."""
    events = [
        (json.loads(line)["time"], source, line)
        for source in ("ans", "eoir")
        for line in (folder / f"{source}.jsonl").read_text().splitlines(keepends=True)
    ]
    midnight = events[0][0] // 86400 * 86400
    for line in (folder / "gps.nmea").read_text().splitlines(keepends=True):
        clock = line.split(",")[1]
        events.append((midnight + 3600 * int(clock[:2]) + 60 * int(clock[2:4]) + float(clock[4:]), "gps", line))
    return sorted(events, key=lambda event: event[0])


def answers_to(config, events):
    """Each fix, and the arrival time at which the live engine gave it."""
    engine, answers = fusion.Engine(config), []
    for arrival, source, text in events:
        while (due := engine.next_deadline()) < arrival:
            answers += [(fix, due) for fix in only(fusion.Fix, engine.advance(due))]
        answers += [(fix, arrival) for fix in only(fusion.Fix, engine.feed(arrival, source, text.encode()))]
    return answers


@dataclass
class Sent:
    """`waits_s` is each fix's latency in the engine's own time, and `inside` whether its CE90 and LE90 hold."""

    fixes: list
    waits_s: np.ndarray
    inside: np.ndarray


def send(scene, delays_s=None, lost=lambda time, source, text: False, **sections):
    """Each source's messages arrive its delay after their instant. `lost` is asked with seconds into the drive."""
    config = config_from_table(tomllib.loads(toml(scene.config() | sections)), "truck")
    delays_s = dict.fromkeys(("gps", "ans", "eoir"), 0.0) | (delays_s or {})
    events = [(time + delays_s[s], s, text) for time, s, text in scene.events if not lost(time - scene.start, s, text)]
    answers = answers_to(config, sorted(events, key=lambda event: event[0]))
    fixes = [fix for fix, _ in answers]
    return Sent(fixes, np.array([at - fix.time - delays_s["eoir"] for fix, at in answers]), scene.inside_bounds(fixes))
