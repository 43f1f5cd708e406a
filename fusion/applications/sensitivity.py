"""Blind arcs and the sensitivity map: which ground a camera can see from a place, and how well it could fix it."""

import dataclasses
import itertools
import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fusion.adjustment.priors import Priors
from fusion.applications.coverage_map import Cover, Coverage
from fusion.applications.stance import Location, Stance, on_ground, with_terrain
from fusion.config import Config
from fusion.geodesy import ecef_to_geodetic, ned_to_aer, ned_to_body
from fusion.geodesy.algebra import (
    Vec,
    apply,
    apply_inverse,
    conjugate,
    cross,
    dot,
    quaternion_of,
    rotate,
    scale,
)
from fusion.geodesy.evaluate import RAD, Array
from fusion.geolocation.budget import RANGE_M, sigma
from fusion.geolocation.pose import Pose, correct, pixel_of
from fusion.geolocation.ray import Point, Ray
from fusion.geolocation.rig import in_sector
from fusion.geolocation.uncertainty import ce90s, covariance_of
from fusion.terrain.ground import Ground
from fusion.terrain.sight import Spots, in_sight, look

MAX_CELLS = 801
"""A side of the map, at most. A larger area gets larger cells."""


def coverage(
    terrain: Config | str | Path,
    place: Location,
    *,
    above_m: float = 2.0,
    attitude_deg: Vec = (0.0, 0.0, 0.0),
    radius_m: float = 5000.0,
    camera: str | None = None,
    laser: bool = False,
    refraction: float = 0.0,
) -> Coverage:
    """`place` is the GPS antenna's. The expected error is that of a fix on the terrain, or by `laser`."""
    config, ground = with_terrain(terrain)
    stance = Stance(config, on_ground(ground, place, above_m), attitude_deg, camera)
    pose = stance.pose()
    pose = correct(pose, Priors(config, [stance.rig.name]).estimate(pose.unstated))
    lens = on_ground(ground, ecef_to_geodetic(*pose.lens), 0.0)
    half = min(math.ceil(radius_m / ground.cell_m), MAX_CELLS // 2)
    east_m, north_m = np.meshgrid(
        np.linspace(-radius_m, radius_m, 2 * half + 1), np.linspace(radius_m, -radius_m, 2 * half + 1)
    )
    spots = look(ground, lens, north_m, east_m, refraction)
    known = np.isfinite(spots.hae_m) & (np.hypot(north_m, east_m) <= radius_m)
    sight = np.zeros_like(known)
    if known.any():
        sight[known] = in_sight(ground, lens, north_m[known], east_m[known], spots.elevation_rad[known], refraction)
    az_deg, el_deg, _ = ned_to_aer(*ned_to_body(spots.ned_m, *attitude_deg))
    masked = np.logical_or.reduce(
        [in_sector(sector, az_deg, el_deg) for sector in stance.rig.config.masked] or [known & False]
    )
    beyond = ~_within_limits(pose, spots.ned_m, attitude_deg[0])
    kinds = [Cover.NO_DATA, Cover.MASKED, Cover.BEYOND_LIMITS, Cover.BEHIND_TERRAIN]
    cover = np.select([~known, masked, beyond, ~sight], kinds, Cover.VISIBLE).astype(np.uint8)
    ce90_m = np.where(
        cover == Cover.VISIBLE, _expected_ce90(config, ground, pose, spots, radius_m / half, laser), np.nan
    )
    outer = known & (np.hypot(north_m, east_m) > 2 * radius_m / half)
    arcs = _blind_arcs(np.degrees(np.arctan2(east_m, north_m))[outer], (masked | beyond)[outer])
    return Coverage(lens, radius_m / half, "laser" if laser else ground.method, spots.hae_m, cover, ce90_m, arcs)


def _within_limits(pose: Pose, ned: Vec, yaw_deg: float) -> NDArray[np.bool_]:
    """Whether the gimbal can centre each direction; for a fixed camera, whether it is in the widest image."""
    rig = pose.rig
    if rig.config.gimbal == "none" and rig.widest:
        x_px, y_px = pixel_of(pose, rig.widest, apply_inverse(pose.ned_from_ecef, ned))
        return np.asarray(rig.in_image(x_px, y_px))
    level = quaternion_of(math, yaw_deg if rig.config.gimbal == "level" else 0.0, 0.0, 0.0)
    base = rig.base(rig.config.gimbal, pose.ned_from_body, level)
    return np.asarray(in_sector(rig.config.limits, *ned_to_aer(*rotate(conjugate(base), ned))[:2]))


def _expected_ce90(config: Config, ground: Ground, pose: Pose, spots: Spots, cell_m: float, laser: bool) -> Array:
    """The fixes' own error model, run on arrays, in the middle of the widest image and before any adjustment."""
    errors, axes = config.errors, pose.ned_from_ecef
    azimuth_deg, _, range_m = ned_to_aer(*spots.ned_m)
    direction = apply_inverse(axes, scale(spots.ned_m, 1 / np.maximum(range_m, 1e-9)))
    across = apply_inverse(axes, (-np.sin(azimuth_deg * RAD), np.cos(azimuth_deg * RAD), 0.0))
    aim_rad = math.hypot(
        errors.gimbal_deg * RAD, errors.pixel_px / pose.rig.widest.focal_px[0] if pose.rig.widest else 0.0
    )
    ray = Ray(
        dataclasses.replace(pose, angle_errors=[], camera_from_ecef=(direction, across, cross(direction, across))),
        direction,
        (scale(across, aim_rad), scale(cross(direction, across), aim_rad)),
    )
    point = Point(ray, range_m, sigma(errors.range_m, None, RANGE_M), ranged=True)
    if not laser:
        southward, eastward = (np.nan_to_num(slope) for slope in np.gradient(spots.hae_m, cell_m))
        normal = apply_inverse(axes, (southward, -eastward, -1.0))
        closing = np.minimum(dot(normal, direction), -1e-4)
        point = Point(ray, range_m, 0.0, scale(normal, 1 / closing), scale(direction, ground.sigma_m / closing))
    constant = point.residual_errors() if pose.residual else []
    covariance, (north, east, _) = covariance_of(constant, point.covariances()[1]), axes
    return ce90s(
        dot(north, apply(covariance, north)), dot(north, apply(covariance, east)), dot(east, apply(covariance, east))
    )


def _blind_arcs(bearing_deg: Array, blocked: NDArray[np.bool_]) -> list[tuple[int, int]]:
    degree = np.floor(bearing_deg).astype(int) % 360
    blind = (np.bincount(degree[~blocked], minlength=360) == 0) & (np.bincount(degree, minlength=360) > 0)
    start = int(blind.argmin())  # from a bearing that is not blind, so that an arc across north stays whole
    runs = (
        list(run)
        for is_blind, run in itertools.groupby(range(start, start + 360), lambda d: blind[d % 360])
        if is_blind
    )
    return [(run[0] % 360, run[-1] % 360 + 1) for run in runs]
