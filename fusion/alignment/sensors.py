"""Every instrument's recent samples, and which camera a message is from."""

import math

from drivers.messages import Message, Position, Ties
from fusion.alignment.attitude import Attitudes
from fusion.alignment.camera import CameraState
from fusion.alignment.dropouts import DropoutReasons
from fusion.alignment.position import Positions
from fusion.alignment.series import Patience
from fusion.config.schema import Camera, Config
from fusion.geodesy.evaluate import wrap_180
from fusion.geodesy.geoid import separation
from fusion.geolocation.pose import Pose
from fusion.geolocation.rig import Rig
from fusion.geolocation.uncertainty import rounded
from fusion.results import Platform, Refusal, SensorFault


class Sensors:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.attitudes = Attitudes(config)
        self.positions = Positions(config, self.attitudes.witnesses.heading_deg)
        self.cameras = {
            name: CameraState(Rig(name, camera), config, self.positions, self.attitudes)
            for name, camera in (config.camera or {"eoir": Camera()}).items()
        }
        self.only_camera = next(iter(self.cameras.values())) if len(self.cameras) == 1 else None
        self.dropout_reasons = DropoutReasons()

    def heard(self) -> set[str]:
        """Which of position, height, heading, tilt and gimbal have come at all."""
        gimbal = {"gimbal"} if any(camera.heard for camera in self.cameras.values()) else set()
        return self.positions.heard() | self.attitudes.heard() | gimbal

    def faults(self) -> list[SensorFault]:
        """What the receivers and the compasses have shown of each other. It only reads, so another thread may ask."""
        faults = (*self.positions.witnesses.log.faults, *self.attitudes.witnesses.log.faults)
        return sorted(faults, key=lambda fault: fault.time)

    def mute(self) -> None:
        """Log none of those faults."""
        self.positions.witnesses.log.muted = self.attitudes.witnesses.log.muted = True

    def cut(self, source: str) -> None:
        for camera in self.cameras.values():
            camera.cut(source)

    def camera_of(self, source: str, message: Message | Ties) -> CameraState:
        """Raises Refusal."""
        name = getattr(message, "camera", None) or getattr(self._config.source.get(source), "camera", None)
        if name in self.cameras:
            return self.cameras[name]
        if self.only_camera and not (name and self._config.camera):
            return self.only_camera
        said = f"camera {name!r} is not in the config" if name else "the message names no camera"
        raise Refusal("unknown_camera", f"{said}; the cameras are {', '.join(self.cameras)}")

    def pose_or_none(self, camera: str, time: float) -> Pose | None:
        """From the samples at hand, with no waiting and no extrapolation."""
        try:
            return self.cameras[camera].pose(time, Patience.NONE)
        except Refusal:
            return None

    def platform(self, time: float, source: str, message: Position, patience: Patience) -> Platform | None:
        """None for an instrument that is not the one in use. Raises NotYet."""
        if not self.positions.speaks(source, time, message, patience):
            return None
        self.attitudes.witnesses.follow(time)
        self.positions.witnesses.follow(time)
        yaw, pitch, roll = self.attitudes.euler_deg(time, patience) if self.attitudes.heard() else (None, None, None)
        hae_m = self.positions.height_m(message)
        return Platform(
            time=time,
            lat_deg=rounded(message.lat_deg, 1e10),
            lon_deg=rounded(message.lon_deg if message.lon_deg <= 180 else wrap_180(message.lon_deg), 1e10),
            hae_m=None if hae_m is None else rounded(hae_m),
            msl_m=None if hae_m is None else rounded(hae_m - separation(math, message.lat_deg, message.lon_deg)),
            yaw_deg=None if yaw is None else rounded(yaw, 1e6) % 360,
            pitch_deg=None if pitch is None else rounded(pitch, 1e6),
            roll_deg=None if roll is None else rounded(roll, 1e6),
        )
