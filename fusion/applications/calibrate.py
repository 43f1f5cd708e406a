"""`fusion calibrate`: replays a log into the adjustment, and again whenever that finds its times to be off."""

import dataclasses
from collections.abc import Mapping
from datetime import date

import numpy as np
from msgspec import Struct

from drivers.logfile import UnreadableLog
from fusion.adjustment.calibration import CalibrationFit, advised, count_of, fit, residual_m, wide_prior
from fusion.adjustment.findings import correction_at, name_of
from fusion.adjustment.hypotheses import Mask
from fusion.adjustment.keyframes import Keyframe, landmarks_of
from fusion.adjustment.priors import Priors
from fusion.adjustment.sampler import KeyframeSampler
from fusion.adjustment.settings import Table, Timekeepers, settings_of
from fusion.config import ConfigError
from fusion.config.overlay import Overlay, laid_over
from fusion.config.schema import Landmark as SurveyedLandmark
from fusion.geodesy import ecef_to_geodetic
from fusion.geodesy.algebra import Vec
from fusion.geodesy.evaluate import DEG, Array
from fusion.geolocation.budget import Unstated, constant_errors
from fusion.geolocation.corrections import BORESIGHT, CLOCK, HEADING, HEIGHT, MOUNT, SLOTS, TIME
from fusion.playback.plan import Plan
from fusion.playback.replay import Replay
from fusion.results import Correction

NAMES = ("yaw", "pitch", "roll", "time_offset")
_LEAST_SIGHTINGS = 3
_SAME_TIME_S = 0.02  # over this, the pose changes as its rates say
_MAX_REPLAYS = 6
_SURVEYED_M = 0.02  # until the sightings show the survey to be worse
_ADVICE = {
    "yaw": "Yaw: see the object from several sides, both steeply and from afar, passing it both ways.",
    "pitch": "Pitch: see the object from several distances and heights; or give a --landmark.",
    "roll": "Roll: at the widest field of view, hold the object near each edge of the image in turn.",
    "time_offset": "Time offset: weave, and swing the camera, while watching the object.",
}
_MISFIT = (
    "No setting makes the sightings agree as [errors] says they should. Check that all stood still, that several "
    "objects each have an `id`, and that a --landmark's height is above the ellipsoid, not sea level."
)
_WORSE = "The best estimate fits these sightings no better than the config does, so nothing is advised."
_SURVEY = "The landmarks agree with each other only to about {:g} m, and were taken to be that good."
_HEIGHT = "A height offset may change from day to day. If it is tens of metres, look for a sea-level height as hae_m."
_ALIKE = "This log hardly tells {} from {}. What is advised fits it, but may not hold at other angles."
_CONFOUNDED = 0.95  # the correlation beyond which two constants are known only together


class Calibration(Struct):
    """A value that is `undetermined` is the config's own, and its sigma shows how little the drive says.

    `corrections` has every constant that was estimated, and `settings` the config's keys for those that are advised.
    """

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
    corrections: dict[str, Correction]
    settings: Table


class _Log:
    """One camera's sightings in a log, which can be read again with its times corrected."""

    def __init__(self, plan: Plan, day: date | None, camera: str | None, landmarks: Mapping[str, Vec]) -> None:
        self._plan, self._day = plan, day
        replay = Replay(plan, day, vision=False)
        samplers = _samplers(replay)
        if camera is None and len(samplers) > 1:
            raise ConfigError(f"the log has sightings from {' and '.join(sorted(samplers))}; choose with --camera")
        self.config, self.ground, self.camera = (
            replay.engine.config,
            replay.engine.ground,
            camera or next(iter(samplers), ""),
        )
        why = "".join(f"; {n} were rejected as {reason}" for reason, n in replay.summary.rejections.most_common(2))
        self.too_few = UnreadableLog(
            f"calibration needs {_LEAST_SIGHTINGS} observations, of landmarks or of objects that are seen more than "
            f"once, by a camera of the config{why}"
        )
        if self.camera not in samplers or self.camera not in self.config.camera:
            raise self.too_few
        self._landmarks = self.config.landmark | _match(landmarks, samplers[self.camera])
        self.first = self._keyframes(samplers[self.camera], (0.0, 0.0))
        sensors = replay.engine.sensors
        self.source, clock = min(sensors.cameras[self.camera].sources), sensors.cameras[self.camera].clock
        others = sensors.positions.sources() | sensors.attitudes.sources() | {clock and clock.source}
        alone = sensors.cameras[self.camera].sources == {self.source} and self.source not in others
        self.keepers = Timekeepers(self.source if alone else None, clock and clock.source)
        self.time_slot = CLOCK if clock and clock.dates_sightings else TIME

    def configured_as(self, source: str) -> str:
        return self._plan.configured_as.get(source, source)

    def retimed(self, corrections: Array) -> list[Keyframe]:
        wanted = np.isin(np.arange(SLOTS), (TIME, CLOCK))
        table = settings_of(self.config, self.camera, self.keepers, corrections, wanted)
        samplers = _samplers(
            Replay(
                dataclasses.replace(self._plan, overlay=Overlay(table, "a trial")), self._day, quiet=True, vision=False
            )
        )
        return self._keyframes(samplers.get(self.camera, KeyframeSampler()), (corrections[TIME], corrections[CLOCK]))

    def _keyframes(self, sampler: KeyframeSampler, lags_s: tuple[float, float]) -> list[Keyframe]:
        focal_sigma = constant_errors(self.config.errors, Unstated()).focal_pct / 100
        if count_of(keyframes := sampler.keyframes(self._landmarks, lags_s, focal_sigma)) < _LEAST_SIGHTINGS:
            raise self.too_few
        return keyframes


def calibrate(
    plan: Plan, landmarks: Mapping[str, Vec], day: date | None = None, camera: str | None = None
) -> Calibration:
    """`landmarks` gives latitude, longitude and ellipsoid height by the detector's id."""
    log = _Log(plan, day, camera, landmarks)
    pose, keyframes = log.first[-1].pose, log.first
    prior = wide_prior(Priors(log.config, [log.camera]).sigmas(pose.unstated, pose), log.time_slot)
    if not log.keepers.gimbal:
        prior.sigmas[CLOCK] = 0.0
    corrections: Array = np.zeros(SLOTS)
    read_at: Array = np.zeros(2)
    for _ in range(_MAX_REPLAYS):
        if not ((rough := fit(keyframes, prior, corrections, log.ground, rough=True)) and rough.settled):
            break
        corrections = rough.mean.copy()
        if np.abs(corrections[TIME : CLOCK + 1] - read_at).max() < _SAME_TIME_S:
            break
        keyframes, read_at = log.retimed(corrections), corrections[TIME : CLOCK + 1]
    found = fit(keyframes, prior, corrections, log.ground, rough=False) if rough and rough.settled else rough
    return _verdict(log, found, prior.sigmas, count_of(keyframes))


def _verdict(log: _Log, found: CalibrationFit | None, prior_sigmas: Array, count: int) -> Calibration:
    values: Array = np.zeros(SLOTS)
    sure: Mask = np.zeros(SLOTS, dtype=bool)
    advice = [_MISFIT]
    mean, covariance = (found.mean, found.covariance) if found else (values, np.diag(prior_sigmas**2))
    sought = dict(zip(NAMES, (*reversed(range(SLOTS)[BORESIGHT]), log.time_slot), strict=True))
    before_m = after_m = residual_m(log.first, values)
    if found and found.is_sound(count):
        before_m = after_m = residual_m(found.keyframes, values)
        offers, advice = list(advised(found, log.time_slot)), [_WORSE]
        for offer, chosen in offers:
            if (fits_m := residual_m(found.keyframes, offer)) <= before_m:
                values, sure, after_m, advice = offer, chosen, fits_m, _alike(covariance, chosen, log.camera)
                break
        advice += [_SURVEY.format(found.survey_m)] * (found.survey_m > _SURVEYED_M)
        advice += [_HEIGHT] * bool(sure[HEIGHT])
        advice += [_ADVICE[name] for name, slot in sought.items() if not offers[0][1][slot]]
    settings = settings_of(log.config, log.camera, log.keepers, values, sure)
    revised, sigmas = laid_over(log.config, Overlay(settings, "the result")), np.sqrt(covariance.diagonal())
    by_source = log.time_slot == CLOCK or log.keepers.sightings
    if "source" in settings:
        settings["source"] = {log.configured_as(name): keys for name, keys in settings["source"].items()}
    return Calibration(
        camera=log.camera,
        source=log.configured_as(log.source),
        boresight_ypr_deg=list(revised.camera[log.camera].boresight_ypr_deg),
        boresight_sigma_deg=(sigmas[BORESIGHT][::-1] * DEG).round(4).tolist(),
        time_offset_s=(revised.source[log.source] if by_source else revised.camera[log.camera]).time_offset_s,
        time_offset_sigma_s=round(float(sigmas[log.time_slot]), 5),
        undetermined=[name for name, slot in sought.items() if not sure[slot]],
        advice=advice,
        sightings=count,
        outliers=found.outliers if found else count,
        residual_before_m=round(before_m, 3),
        residual_after_m=round(after_m, 3),
        objects={
            a.key if isinstance(a.key, str) else f"unnamed-{number}": [
                round(v, 8) for v in ecef_to_geodetic(*a.ecef.tolist())
            ]
            for number, a in enumerate(landmarks_of(found.keyframes if found else log.first), 1)
        },
        corrections={
            name_of(slot, [log.camera]): correction_at(slot, mean, covariance, prior_sigmas)
            for slot in np.flatnonzero(sigmas).tolist()
        },
        settings=settings,
    )


def _alike(covariance: Array, sure: Mask, camera: str) -> list[str]:
    """A word on each turn about the vertical that was advised, where another would have done as well."""
    yaws = [slot for slot in (HEADING, BORESIGHT.stop - 1, MOUNT.stop - 1) if covariance[slot, slot]]
    return [
        _ALIKE.format(name_of(own, [camera]), name_of(other, [camera]))
        for own in yaws
        for other in yaws
        if sure[own] and not sure[other]
        if covariance[own, other] ** 2 > _CONFOUNDED**2 * covariance[own, own] * covariance[other, other]
    ]


def _samplers(replay: Replay) -> dict[str, KeyframeSampler]:
    samplers: dict[str, KeyframeSampler] = {}
    for results, pose, _, detections in replay.steps():
        replay.summary.count(results)
        if pose and detections:
            engine, name = replay.engine, pose.rig.name
            followed, camera = engine.followed(pose), engine.sensors.cameras[name]
            samplers.setdefault(name, KeyframeSampler()).add(pose, detections, followed, camera)
    return samplers


def _match(landmarks: Mapping[str, Vec], sampler: KeyframeSampler) -> dict[str, SurveyedLandmark]:
    """Where the detector gives no ids, one landmark of any name is the object."""
    if sampler.is_of_one_object and len(landmarks) == 1:
        landmarks = {"unnamed": next(iter(landmarks.values()))}
    else:
        for name in sorted(set(landmarks) - set(sampler.names)):
            ids = ", ".join(str(known) for known, _ in sampler.names.most_common(30) if known is not None)
            raise ConfigError(f"--landmark {name}: no object has that id; the log has {ids or 'no ids'}")
    return {
        name: SurveyedLandmark(lat_deg=lat_deg, lon_deg=lon_deg, hae_m=hae_m, sigma_m=_SURVEYED_M)
        for name, (lat_deg, lon_deg, hae_m) in landmarks.items()
    }
