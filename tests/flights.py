"""Drones with the errors of uncalibrated equipment, built on the scenes."""

import numpy as np

import fusion
from tests.scenes import Scene, circling, columns, moving, only

DRIFTING = dict(horizontal_m=1.5, vertical_m=2.0, yaw_deg=0.3, tilt_deg=0.1, gimbal_deg=0.02, pixel_px=2.0, range_m=1.0)
CONSTANT = dict(heading_deg=2.0, boresight_deg=0.7, time_s=0.08, height_m=4.0, focal_pct=1.5)
POSTS = [moving(25, -10), moving(-20, 18), moving(-5, -30)]
GROUND = {"terrain": {"surface_hae_m": 600.0}}


def hovering(t):
    return columns(t, -220, 0, -140), columns(t, np.sin(t / 2), np.sin(t), np.sin(t / 1.3))


def flight(seed, **changes):
    """Two minutes round three posts, with no laser. Each seed has other constant errors."""
    rng = np.random.default_rng(3000 + seed)
    actual = {key: rng.normal(0, sigma, 3 if key == "boresight_deg" else None) for key, sigma in CONSTANT.items()}
    usual = dict(
        seconds=120, path=circling(220, 12, 140), objects=POSTS, fov_deg=(50, 29.4), ranged=lambda frame: False
    )
    usual |= dict(aim=lambda t: columns(t, 6 * np.sin(1.3 * t), 6 * np.cos(0.9 * t), 0), frame_hz=2, attitude_hz=20)
    usual |= dict(errors=DRIFTING | {"terrain_m": 0.1}, correlation_s=30.0, constant=CONSTANT, actual=actual)
    return Scene(**usual | dict(noisy=True, seed=seed) | changes)


def fly(scene, folder, **sections):
    return scene.replay(folder, scene.config() | GROUND | sections)


def misses(scene, results, kind=fusion.Fix):
    """A row for each fix or track report: its seconds into the flight, its horizontal error, and its CE90."""
    kept, errors = scene.errors_of(only(kind, results))
    return np.column_stack([[m.time - scene.start for m in kept], np.hypot(*errors.T[:2]), [m.ce90_m for m in kept]])


def pooled(scenes, folder, **sections):
    """Those rows for fixes, and for tracks, over many flights."""
    runs = [(scene, fly(scene, folder, **sections)) for scene in scenes]
    return [np.concatenate([misses(*run, kind) for run in runs]) for kind in (fusion.Fix, fusion.Track)]


def inside(rows):
    return np.mean(rows[:, 1] <= rows[:, 2])
