"""Calibration: replays a log under trial settings until they settle.

The effect of the time offset is found by replaying with it changed a little either way. That is right
whichever messages share the camera's source.
"""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Mapping
from datetime import date

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from drivers.logfile import UnreadableLog
from fusion.config import ConfigError
from fusion.geodesy import ecef_to_geodetic, geodetic_to_ecef
from fusion.geodesy.algebra import Vec, scale, sub
from fusion.geodesy.evaluate import Array
from fusion.geolocation.calibration import Look, Step, solve
from fusion.geolocation.locator import Detection
from fusion.runtime.plan import Plan
from fusion.runtime.replay import Replay

MAX_SIGHTINGS, MAX_OBJECTS = 10_000, 30
NAMES = ("yaw", "pitch", "roll", "time_offset")
_LEAST_SIGHTINGS = 20
_PROBES_S = (0.04, 0.14, 0.5)
_GOOD_SIGMAS = np.array([0.15, 0.15, 0.15, 0.015])
_LONGEST_STEP = np.array([20.0, 20.0, 20.0, 0.4])
_WORST_SCATTER, _MOST_WILD = 3.0, 0.25
_ADVICE = {
    "yaw": "Yaw: see the object from several sides and distances, passing it both ways; or give a --landmark.",
    "pitch": "Pitch: see the object from several distances and heights; or give a --landmark.",
    "roll": "Roll: at the widest field of view, hold the object near each edge of the image in turn.",
    "time_offset": "Time offset: weave while watching the object. The camera must be on a source of its own.",
}
_MISFIT = (
    "No setting makes the sightings agree as [errors] says they should. Check that all stood still, that several "
    "objects each have an `id`, and that a --landmark's height is above the ellipsoid, not sea level."
)

Rates = tuple[tuple[Vec, Vec], tuple[Vec, Vec]]


class Calibration(Struct):
    """A value that is `undetermined` is the config's own, and its sigma shows how little the drive says."""

    camera: str
    source: str
    boresight_ypr_deg: list[float]
    boresight_sigma_deg: list[float]
    time_offset_s: float
    time_offset_sigma_s: float
    undetermined: list[str]
    advice: list[str]
    sightings: int
    outliers: int
    residual_before_m: float
    residual_after_m: float
    objects: dict[str, list[float]]


class _Trials:
    """Replays one camera's sightings under other settings."""

    def __init__(self, plan: Plan, day: date | None, camera: str | None) -> None:
        self._plan, self._day = plan, day
        replay, counts = Replay(plan, day), Counter[tuple[str, Hashable]]()
        for step in replay.steps():
            replay.summary.count(step.results)
            counts.update((d.ray.pose.rig.name, d.observation.id) for d in step.detections)
        self.config, seen = replay.engine.config, sorted({name for name, _ in counts})
        if camera is None and len(seen) > 1:
            raise ConfigError(f"the log has sightings from {' and '.join(seen)}; choose with --camera")
        self.camera = camera or next(iter(seen), "")
        often = [(name, n) for (own, name), n in counts.most_common() if own == self.camera and n >= _LEAST_SIGHTINGS]
        if not often or self.camera not in self.config.camera:
            why = "".join(f"; {n} were rejected as {reason}" for reason, n in replay.summary.rejections.most_common(2))
            raise UnreadableLog(
                f"calibration needs {_LEAST_SIGHTINGS} observations of one object, by a camera of the config{why}"
            )
        named = [(name, n) for name, n in often if name is not None] or often  # beside named ones, the rest is clutter
        self.objects = [name for name, _ in named[:MAX_OBJECTS]]
        self._stride = -(-sum(n for _, n in named[:MAX_OBJECTS]) // MAX_SIGHTINGS)
        self._wanted: set[Hashable] | None = None
        self.sources = sorted(replay.engine.aligner.sensors.cameras[self.camera].sources)
        own = self.config.camera[self.camera].boresight_ypr_deg
        self.configured = np.array([*own, self.config.source[self.sources[0]].time_offset_s])

    def run(self, settings: Array) -> dict[Hashable, Detection]:
        """By a key that stays the same from trial to trial."""
        *boresight, offset_s = settings.tolist()
        shift_s, config, found = offset_s - float(self.configured[3]), self.config, dict[Hashable, Detection]()
        sources = config.source | {
            name: replace(config.source[name], time_offset_s=config.source[name].time_offset_s + shift_s)
            for name in self.sources
        }
        cameras = config.camera | {self.camera: replace(config.camera[self.camera], boresight_ypr_deg=tuple(boresight))}
        logs = {name: (sources[name], log) for name, (_, log) in self._plan.logs.items()}
        trial = replace(config, source=sources, camera=cameras, terrain=None)
        replay, frames = Replay(dataclasses.replace(self._plan, config=trial, logs=logs), self._day, quiet=True), 0

        for _, pose, _, detections in replay.steps():
            if not (pose and detections):
                continue
            frames += 1
            for detection in detections if pose.rig.name == self.camera else ():
                observation = detection.observation
                key = observation.time or round(pose.time - shift_s, 3), observation
                if (
                    key in self._wanted
                    if self._wanted
                    else frames % self._stride == 0 and observation.id in self.objects
                ):
                    found[key] = detection

        self._wanted = self._wanted or set(found)
        return found

    def rates(self, settings: Array) -> dict[Hashable, Rates]:
        """Each Look's `rates` and `smooth`. GPS samples are the sparser, so the lens's are taken wider."""
        near, turning, moving = (self._differences(settings, reach_s) for reach_s in _PROBES_S)
        return {
            key: (near[key], (moving[key][0], turning[key][1])) for key in near.keys() & turning.keys() & moving.keys()
        }

    def _differences(self, settings: Array, reach_s: float) -> dict[Hashable, tuple[Vec, Vec]]:
        early, late = (self.run(settings + np.array([0, 0, 0, step_s])) for step_s in (-reach_s, reach_s))
        pairs = {key: (early[key].ray, late[key].ray) for key in early.keys() & late.keys()}
        per_s = 0.5 / reach_s
        return {
            key: (scale(sub(b.pose.lens, a.pose.lens), per_s), scale(sub(b.direction, a.direction), per_s))
            for key, (a, b) in pairs.items()
        }


def calibrate(
    plan: Plan, landmarks: Mapping[str, Vec], day: date | None = None, camera: str | None = None
) -> Calibration:
    """`landmarks` gives latitude, longitude and ellipsoid height by the detector's id."""
    trials = _Trials(plan, day, camera)
    known, settings = _match(landmarks, trials.objects), trials.configured
    rates: dict[Hashable, Rates] = {}
    rates_at_s, before_m = np.inf, None

    def step_at(settings: Array) -> tuple[Step, int]:
        looks = [Look(d.observation.id, d, *rates[key]) for key, d in trials.run(settings).items() if key in rates]
        if len(looks) < _LEAST_SIGHTINGS:
            raise UnreadableLog(
                f"calibration needs {_LEAST_SIGHTINGS} sightings with navigation data before and after them"
            )
        return solve(looks, known, settings - trials.configured), len(looks)

    for _ in range(15):
        if abs(settings[3] - rates_at_s) > _PROBES_S[1]:
            rates, rates_at_s = trials.rates(settings), settings[3]
        step, count = step_at(settings)
        before_m, settings = (
            before_m or step.median_before_m,
            settings + np.clip(step.change, -_LONGEST_STEP, _LONGEST_STEP),
        )
        # What the drive hardly determines may wander for ever, and need not settle.
        if settled := bool(
            (np.abs(step.change) < np.where(step.sigmas > 2 * _GOOD_SIGMAS, 1.0, 0.1) * step.sigmas).all()
        ):
            break
    # A large roll can pass off moving objects as standing ones, but it then fits worse than no change at all.
    plausible = step.outliers <= _MOST_WILD * count and step.median_before_m <= 1.5 * (before_m or 0.0) + 0.1
    fits = settled and plausible and step.scatter <= _WORST_SCATTER
    sure = fits & ((step.sigmas <= _GOOD_SIGMAS) | (np.abs(settings - trials.configured) > 3.5 * step.sigmas))
    settings = np.where(sure, settings, trials.configured)
    undetermined = [name for name, good in zip(NAMES, sure, strict=True) if not good]
    return Calibration(
        trials.camera,
        plan.configured_as.get(trials.sources[0], trials.sources[0]),
        settings[:3].round(4).tolist(),
        step.sigmas[:3].round(4).tolist(),
        round(float(settings[3]), 5),
        round(float(step.sigmas[3]), 5),
        undetermined,
        [_ADVICE[name] for name in undetermined] if fits else [_MISFIT],
        count,
        step.outliers,
        round(before_m or 0.0, 3),
        round(step_at(settings)[0].median_before_m, 3),
        {
            "unnamed" if name is None else str(name): [round(v, 8) for v in ecef_to_geodetic(*at)]
            for name, at in step.places.items()
        },
    )


def _match(landmarks: Mapping[str, Vec], objects: list[Hashable]) -> dict[Hashable, Vec]:
    """Where the detector gives no ids, one landmark of any name is the object."""
    by_text = (
        dict.fromkeys(landmarks) if objects == [None] and len(landmarks) == 1 else {str(name): name for name in objects}
    )
    for name in landmarks.keys() - by_text.keys():
        raise ConfigError(f"--landmark {name}: no object has that id; the log has {', '.join(by_text)}")
    return {by_text[name]: geodetic_to_ecef(*place) for name, place in landmarks.items()}
