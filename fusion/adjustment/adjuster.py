"""Which constant errors are in the bounds."""

import math
from collections.abc import Mapping

from fusion.adjustment.priors import Priors
from fusion.alignment.camera import CameraState
from fusion.config import Config
from fusion.geolocation.budget import Unstated
from fusion.geolocation.corrections import Estimate
from fusion.geolocation.pose import Pose

_UNSTATED_S = 30.0  # a figure that a device gives only now and then is not relied on


class Adjuster:
    def __init__(self, config: Config, cameras: Mapping[str, CameraState]) -> None:
        self._priors = Priors(config, list(cameras))
        self._unstated, self._unstated_at = Unstated(), [-math.inf] * len(Unstated())
        self.estimate = self._priors.estimate(self._unstated)

    def estimate_for(self, pose: Pose) -> Estimate:
        """That depends on which figures the devices give."""
        pairs = zip(pose.unstated, self._unstated_at, strict=True)
        self._unstated_at = [pose.time if now else then for now, then in pairs]
        unstated = Unstated(*(abs(pose.time - then) < _UNSTATED_S for then in self._unstated_at))
        if unstated != self._unstated:
            self._unstated, self.estimate = unstated, self._priors.estimate(unstated)
        return self.estimate
