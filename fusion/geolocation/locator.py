"""Finds how far along its line of sight each sighting lies: by laser, by the ground, or by triangulation."""

import contextlib
import dataclasses
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import numpy as np

from drivers.messages import Observation, Range, share_of
from fusion.config import Config
from fusion.geodesy.algebra import ZERO, Mat, Vec, apply, cross, dot, norm, scale, sub
from fusion.geodesy.evaluate import RAD
from fusion.geodesy.frames import aer_of
from fusion.geolocation.bearing import bearing_of
from fusion.geolocation.budget import RANGE_M, sigma
from fusion.geolocation.corrections import POSE, Estimate
from fusion.geolocation.level import SENDERS_GROUND_M, WORST_SHARE, TiedGround, for_averaging, on_level_ground
from fusion.geolocation.pose import Pose, Shot
from fusion.geolocation.ray import Point, Ray, axis_ray, foot_of, pixel_ray
from fusion.geolocation.sightlines import MAX_SIGHTLINES, Sightlines
from fusion.geolocation.triangulation import Solution
from fusion.geolocation.uncertainty import describe, rounded, with_floor
from fusion.results import Fix, Method, Refusal, Rejected
from fusion.terrain.ground import Ground

_RANGED_KEPT = 16
_FASTEST_MPS = 50.0
_CLOSING_MPS = 10.0  # one sigma of an object's own speed along the line of sight
_SEAM_SHARE = 0.25  # of a block's error, what two blocks of one flight differ by where they meet
_SHORE_M = -2.0  # models have the sea at 0, give or take a geoid and a tide; lower ground may be its bed

Sighting = Observation | Range


@dataclass(slots=True, eq=False)
class Detection:
    """An observation as the tracker takes it: a `point`, or a bare ray.

    `white` and `own` are the point's two `covariances`. It is compared and hashed by identity.
    """

    observation: Observation
    ray: Ray
    point: Point | None = None
    white: Mat | None = None
    own: Mat | None = None
    solution: Solution | None = None

    def under(self, estimate: Estimate) -> "Detection":
        """As it would have been under another estimate."""
        ray = self.ray.under(estimate)
        if self.point is None:
            return Detection(self.observation, ray)
        range_m = self.point.range_m * ray.pose.range_scale / self.ray.pose.range_scale
        if (gradient := self.point.ground_gradient) is not None:
            lens = (self.ray if self.point.assumed else ray).pose.lens
            range_m = dot(gradient, sub(self.point.ecef, lens)) / dot(gradient, ray.direction)
        point = dataclasses.replace(self.point, ray=ray, range_m=range_m)
        return Detection(self.observation, ray, point, *point.covariances())


def rejection(time: float, camera: str | None, sighting: Sighting | None, refusal: Refusal) -> Rejected:
    named = sighting if isinstance(sighting, Observation) else None
    return Rejected(
        time=time,
        reason=refusal.reason,
        detail=refusal.detail,
        camera=camera,
        id=named.id if named else None,
        label=named.label if named else None,
    )


class Located(NamedTuple):
    """A sighting's one answer. `point` is that of a fix by laser or on the ground."""

    answer: Fix | Rejected
    point: Point | None = None
    detection: Detection | None = None


class Locator:
    """For one camera."""

    def __init__(self, config: Config, ground: Ground | None) -> None:
        self._config, self._ground = config, ground
        self._sightlines = Sightlines()
        self.tied_ground: TiedGround | None = None
        self._shore_m = _SHORE_M if config.terrain and config.terrain.water_m is None else -math.inf
        self._ranged: deque[tuple[str | int | None, Point]] = deque(maxlen=_RANGED_KEPT)

    def locate_alone(self, pose: Pose, sighting: Sighting) -> Located:
        """A laser shot, or an observation that needs nothing from the rest of its frame."""
        try:
            ray = self._ray(pose, sighting)
        except Refusal as refusal:
            return Located(rejection(pose.time, pose.rig.name, sighting, refusal))
        range_m = sighting.range_m if pose.rig.has_range(sighting) else None
        if range_m and not (isinstance(sighting, Range) and sighting.calculated):
            point = Point(ray, range_m * pose.range_scale, self._range_sigma_m(sighting), ranged=True)
            return self._by_laser(sighting, point)
        if pose.relief and isinstance(sighting, Observation) and (tied := self._by_relief(sighting, ray)):
            return tied
        try:
            if self._ground is None:
                usual = f"a range of {sighting.range_m:g} m is no return, or beyond the camera's max_range_m"
                raise Refusal("no_range", getattr(sighting, "why_none", None) or usual)
            return self._by_ground(sighting, ray)
        except Refusal as refusal:
            if range_m and refusal.reason in ("no_range", "off_terrain", "terrain_void"):
                return _by_senders_ground(sighting, ray, range_m)
            bare = Detection(sighting, ray) if isinstance(sighting, Observation) else None
            return Located(_with_bearing(ray, sighting, refusal), None, bare)

    def locate_together(self, pose: Pose, observations: Sequence[Observation], shot: Shot | None) -> list[Located]:
        """A whole frame's observations that have no range."""
        located: list[Located] = []
        bearings: list[Detection] = []
        for observation in observations:
            try:
                bearings.append(Detection(observation, self._ray(pose, observation)))
            except Refusal as refusal:
                located.append(Located(rejection(pose.time, pose.rig.name, observation, refusal)))
        if shot and not shot.message.calculated and bearings and (lent := self._borrow_range(pose, bearings, shot)):
            located.append(self._by_laser(bearings.pop(lent[0]).observation, lent[1]))
        if pose.relief:
            tied = [self._by_relief(bearing.observation, bearing.ray) for bearing in bearings]
            located += filter(None, tied)
            bearings = [bearing for bearing, found in zip(bearings, tied, strict=True) if not found]
        if self._ground is None:
            levelled = [self._by_level(bearing, shot) for bearing in bearings]
            rest = [bearing for bearing, found in zip(bearings, levelled, strict=True) if not found]
            return [*located, *filter(None, levelled), *self._by_triangulation(rest)]
        for bearing in bearings:
            try:
                located.append(self._by_ground(bearing.observation, bearing.ray))
            except Refusal as refusal:
                located.append(Located(_with_bearing(bearing.ray, bearing.observation, refusal), None, bearing))
        return located

    def _ray(self, pose: Pose, sighting: Sighting) -> Ray:
        least = pose.rig.config.min_confidence
        if least and (sure := getattr(sighting, "confidence", None)) is not None and share_of(sure) < least:
            raise Refusal("low_confidence", f"a confidence of {sure:g} is under camera.{pose.rig.name}.min_confidence")
        ray = axis_ray(pose) if isinstance(sighting, Range) else pixel_ray(pose, sighting, self._config.errors.pixel_px)
        ray.check_mask()
        return ray

    def _range_sigma_m(self, sighting: Sighting) -> float:
        return sigma(self._config.errors.range_m, getattr(sighting, "sigma_range_m", None), RANGE_M)

    def _by_laser(self, sighting: Sighting, point: Point) -> Located:
        located = _located(sighting, point, "laser")
        fix = located.answer
        assert isinstance(fix, Fix)
        self._ranged.append((fix.id, point))
        if self._ground and self._ground.hides(point.ray.pose.lens, point.ecef, fix.le90_m):
            fix.flags = (*fix.flags, "beyond_terrain")
        if isinstance(sighting, Range) and sighting.unaimed:
            fix.flags = (*fix.flags, "unaimed")
        return located

    def _by_level(self, bearing: Detection, shot: Shot | None) -> Located | None:
        if not (bearing.ray.pose.above_takeoff_m or self.tied_ground or (shot and shot.message.gives_ground)):
            return None
        sighting, ray = self._footed(bearing.observation, bearing.ray)
        if not (
            point := on_level_ground(ray, shot, self._range_sigma_m(shot.message) if shot else 0.0, self.tied_ground)
        ):
            return None
        located = _located(sighting, point, "surface")
        assert isinstance(located.answer, Fix)
        located.answer.flags = (*located.answer.flags, "assumed_ground")
        return Located(located.answer, point, _located(sighting, for_averaging(point), "surface").detection)

    def _by_relief(self, sighting: Sighting, ray: Ray) -> Located | None:
        """Tie points shift and turn with their photo, so the place has their error in place of the pose's."""
        sighting, ray = self._footed(sighting, ray)
        pose, down = ray.pose, ray.pose.ned_from_ecef[2]
        assert pose.relief
        if not (met := pose.relief.cast(ray.direction)) or met.range_sigma_m > WORST_SHARE * met.range_m:
            return None
        shared = pose.shared._replace(
            horizontal_m=met.horizontal_m, vertical_m=met.vertical_m, tilt_rad=0.0, yaw_rad=0.0
        )
        seams = [scale(axis, _SEAM_SHARE * met.horizontal_m) for axis in pose.ned_from_ecef[:2]]
        ray = dataclasses.replace(ray, pose=dataclasses.replace(pose, shared=shared, position_errors=seams))
        gradient = scale(down, 1 / max(dot(down, ray.direction), 0.02))
        point = Point(ray, met.range_m, 0.0, gradient, scale(ray.direction, met.range_sigma_m), assumed=True)
        return _located(sighting, point, "terrain")

    def _footed(self, sighting: Sighting, ray: Ray) -> tuple[Sighting, Ray]:
        """What stands on the ground is placed by its foot."""
        if isinstance(sighting, Observation) and sighting.box_px:
            with contextlib.suppress(Refusal):
                footed = foot_of(sighting, ray.pose)
                return footed, pixel_ray(ray.pose, footed, self._config.errors.pixel_px)
        return sighting, ray

    def _by_ground(self, sighting: Sighting, ray: Ray) -> Located:
        assert self._ground
        sighting, ray = self._footed(sighting, ray)
        hit = self._ground.cast(ray.pose.lens, ray.direction, *self._vertical_errors(ray))
        if hit.lens != ray.pose.lens:
            ray = dataclasses.replace(ray, pose=dataclasses.replace(ray.pose, lens=hit.lens))
        ray = Ray(ray.pose, hit.chord, ray.pixel_errors)
        ground_gradient = scale(hit.normal, 1.0 / dot(hit.normal, ray.direction))
        rise = scale(ray.direction, hit.sigma_m * dot(ground_gradient, hit.up))
        located = _located(sighting, Point(ray, hit.range_m, 0.0, ground_gradient, rise), self._ground.method)
        if isinstance(fix := located.answer, Fix) and fix.method == "terrain" and fix.msl_m < self._shore_m:
            fix.flags = (*fix.flags, "below_sea_level")
        return located

    def _vertical_errors(self, ray: Ray) -> tuple[float, float]:
        """The sigmas of a ray's height at the lens, and of its elevation."""
        pose, shared = ray.pose, ray.pose.shared
        aiming_rad = math.hypot(self._config.errors.gimbal_deg * RAD, *map(norm, ray.pixel_errors[1:]))
        if pose.residual is None:
            return shared.vertical_m, math.hypot(shared.tilt_rad, aiming_rad)
        down, (_, vertical, tilt, _) = pose.ned_from_ecef[2], pose.residual.renewed
        moves = np.array([(*down, *ZERO), (*ZERO, *cross(down, ray.direction))])
        height_m2, elevation_rad2 = np.vecdot(moves.dot(pose.residual.covariance[POSE, POSE]), moves).tolist()
        return (
            math.sqrt(abs(height_m2) + vertical * shared.vertical_m**2),
            math.sqrt(abs(elevation_rad2) + tilt * shared.tilt_rad**2 + aiming_rad**2),
        )

    def _by_triangulation(self, bearings: list[Detection]) -> list[Located]:
        if not bearings:
            return []
        answers: list[Fix | Rejected] = []
        lines = self._sightlines.follow([b.ray for b in bearings], [b.observation.id for b in bearings])
        for bearing, line in zip(bearings, lines, strict=True):
            pose = bearing.ray.pose
            try:
                if line is None:
                    raise Refusal(
                        "no_range", f"no range and no terrain, and {MAX_SIGHTLINES} objects are being triangulated"
                    )
                ranged = (point for key, point in self._ranged if key in (None, bearing.observation.id))
                bearing.solution = solution = line.add(bearing.ray, ranged)
                covariance = solution.covariance
                if self._config.errors.constant is None:
                    bearing.own = Point(bearing.ray, math.dist(solution.ecef, pose.lens), 0.0).covariances()[1]
                    covariance = with_floor(covariance, bearing.own)
                if solution.estimate:
                    covariance = (solution.residual_covariance() + covariance).tolist()
                answers.append(_fix(pose, bearing.observation, "triangulation", solution.ecef, covariance))
            except Refusal as refusal:
                answers.append(_with_bearing(bearing.ray, bearing.observation, refusal))
        return [Located(answer, None, bearing) for answer, bearing in zip(answers, bearings, strict=True)]

    def _borrow_range(self, pose: Pose, bearings: list[Detection], shot: Shot) -> tuple[int, Point] | None:
        """A shot lends its range to the observation nearest the axis, if that is in the beam."""
        off_axis = [math.dist(bearing.ray.direction, pose.camera_from_ecef[0]) for bearing in bearings]
        index = off_axis.index(min(off_axis))
        ray, apart_s = bearings[index].ray, abs(shot.pose.time - pose.time)
        shot_m = shot.message.range_m * pose.range_scale
        beam_rad = pose.rig.config.beam_mrad / 2000 + 3 * max(map(norm, ray.pixel_errors))
        # Such a range is mostly the ground's. Lent, it would make a box leap between its foot and its middle.
        if off_axis[index] > beam_rad or (shot.message.gives_ground and bearings[index].observation.box_px):
            return None
        # The gimbal may have swung between the two instants, so the lit spot must also lie on this ray.
        spot = sub(Point(axis_ray(shot.pose), shot_m, 0.0).ecef, pose.lens)
        noise_m = math.hypot(*map(norm, pose.angle_errors)) * shot_m
        if norm(cross(spot, ray.direction)) > beam_rad * shot_m + _FASTEST_MPS * apart_s + 3 * noise_m:
            return None
        range_m = dot(spot, ray.direction) if apart_s else shot_m
        return index, Point(
            ray, range_m, math.hypot(self._range_sigma_m(shot.message), _CLOSING_MPS * apart_s), ranged=True
        )


def _by_senders_ground(sighting: Sighting, ray: Ray, range_m: float) -> Located:
    steepness = max(abs(dot(ray.direction, ray.pose.ned_from_ecef[2])), 1e-3)
    sigma_m = min(math.hypot(0.1 * range_m, SENDERS_GROUND_M / steepness), 0.5 * range_m)
    fix = _located(sighting, Point(ray, range_m, sigma_m), "laser").answer
    assert isinstance(fix, Fix)
    fix.flags = ("calculated_range",)
    return Located(fix)


def _with_bearing(ray: Ray, sighting: Sighting, refusal: Refusal) -> Rejected:
    rejected = rejection(ray.pose.time, ray.pose.rig.name, sighting, refusal)
    return msgspec.structs.replace(rejected, **bearing_of(ray))


def _located(sighting: Sighting, point: Point, method: Method) -> Located:
    white, own = point.covariances()
    detection = Detection(sighting, point.ray, point, white, own) if isinstance(sighting, Observation) else None
    total = (point.residual_covariance() + own).tolist() if point.ray.pose.residual else own
    return Located(_fix(point.ray.pose, sighting, method, point.ecef, total), point, detection)


def _fix(pose: Pose, sighting: Sighting, method: Method, point: Vec, covariance: Mat) -> Fix:
    azimuth_deg, elevation_deg, range_m = aer_of(math, *apply(pose.ned_from_ecef, sub(point, pose.lens)))
    named = sighting if isinstance(sighting, Observation) else None
    return Fix(
        time=pose.time,
        camera=pose.rig.name,
        id=named.id if named else None,
        label=named.label if named else None,
        pixel=pose.rig.pixel(named) if named else None,
        confidence=named.confidence if named else None,
        method=method,
        flags=("tied",) if pose.relief else (),
        range_m=rounded(range_m),
        azimuth_deg=rounded(azimuth_deg, 1e6) % 360,
        elevation_deg=rounded(elevation_deg, 1e6),
        **describe(point, covariance)[0],
    )
