"""A vehicle that stands still for one instant, run through the very code that geolocates."""

import math
from pathlib import Path

import numpy as np

from drivers.messages import Attitude, Gimbal, Joint, Position
from fusion.alignment.attitude import Attitudes
from fusion.alignment.camera import CameraState
from fusion.alignment.position import Positions
from fusion.alignment.series import Patience
from fusion.config import Config, ConfigError
from fusion.config.schema import Camera, Terrain
from fusion.geodesy.algebra import Vec
from fusion.geolocation.pose import Pose
from fusion.geolocation.rig import Rig
from fusion.results import Refusal
from fusion.terrain import open_ground
from fusion.terrain.ground import Ground

Location = tuple[float, float] | tuple[float, float, float]
"""Latitude and longitude, and the ellipsoid height unless it is to be taken from the ground."""


class Stance:
    """`position` is the GPS antenna's. Joints other than the gimbal's are at `joints_deg`, or 0."""

    def __init__(
        self,
        config: Config,
        position: Vec,
        attitude_deg: Vec,
        camera: str | None,
        joints_deg: dict[str, float] | None = None,
    ) -> None:
        cameras = config.camera or {"eoir": Camera()}
        if camera not in cameras and (camera or len(cameras) > 1):
            raise ConfigError(f"choose a camera: {', '.join(cameras)}")
        self.rig = Rig(name := camera or next(iter(cameras)), cameras[name])
        if unknown := sorted(set(joints_deg or ()) - set(self.rig.extra_joints)):
            raise ConfigError(f"camera.{name}.chain has no joint {unknown[0]!r} besides the gimbal's")
        positions, attitudes = Positions(config), Attitudes(config)
        positions.add("", 0.0, Position(position[0], position[1], position[2]))
        attitudes.add("", 0.0, Attitude(attitude_deg[0], attitude_deg[1], attitude_deg[2]))
        self._camera = CameraState(self.rig, config, positions, attitudes)
        for joint in self.rig.extra_joints:
            self._camera.add_joint(0.0, Joint(joint, (joints_deg or {}).get(joint, 0.0)))

    def pose(self, az_deg: float = 0.0, el_deg: float = 0.0, fov: str | None = None) -> Pose:
        self._camera.add_gimbal("", 0.0, Gimbal(az_deg, el_deg, fov=fov))
        return self._camera.pose(0.0, Patience.NONE)


def with_terrain(terrain: Config | str | Path) -> tuple[Config, Ground]:
    """A config that has terrain, or the path of an elevation model."""
    config = terrain if isinstance(terrain, Config) else Config(terrain=Terrain(path=str(terrain)))
    if (ground := open_ground(config)) is None:
        raise ConfigError("the config has no [terrain]; add one, or give an elevation file")
    return config, ground


def on_ground(ground: Ground, place: Location, above_m: float) -> Vec:
    """Raises Refusal."""
    ground_m = float(ground.heights(np.array(place[:1], dtype=float), np.array(place[1:2], dtype=float))[0])
    if len(place) == 3:
        if place[2] < ground_m:
            raise Refusal(
                "below_ground", f"the place is {ground_m - place[2]:.1f} m below the ground; leave its height out"
            )
        return place
    if math.isnan(ground_m):
        raise Refusal("off_terrain", f"the elevation model has no height at {place[0]}, {place[1]}")
    return place[0], place[1], ground_m + above_m
