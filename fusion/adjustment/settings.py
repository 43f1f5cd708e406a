"""One camera's corrections as the config's keys."""

import math
from typing import Any, NamedTuple

from fusion.adjustment.hypotheses import Mask
from fusion.config import Config
from fusion.geodesy.algebra import compose, euler_of, from_rotation_vector, quaternion_of
from fusion.geodesy.evaluate import DEG, Array, wrap_180
from fusion.geolocation.corrections import ASPECT, BORESIGHT, CLOCK, FOCAL, HEADING, HEIGHT, MOUNT, RANGE, TIME

Table = dict[str, Any]


class Timekeepers(NamedTuple):
    """The sources whose `time_offset_s` mends the sightings' time alone, and the gimbal's clock. Either may be None."""

    sightings: str | None
    gimbal: str | None


def settings_of(config: Config, camera: str, keepers: Timekeepers, corrections: Array, wanted: Mask) -> Table:
    """The values that replace the config's own, as a table shaped like it."""
    own, values = config.camera[camera], corrections.tolist()
    keys: Table = {}
    platform: Table = {}
    sources: Table = {}
    if wanted[BORESIGHT].any():
        turned = compose(quaternion_of(math, *own.boresight_ypr_deg), from_rotation_vector(tuple(values[BORESIGHT])))
        angles = zip(euler_of(math, *turned), own.boresight_ypr_deg, wanted[BORESIGHT][::-1], strict=True)
        keys["boresight_ypr_deg"] = [round(new, 4) + 0.0 if sure else old for new, old, sure in angles]
    if wanted[MOUNT].any():
        turned = compose(from_rotation_vector(tuple(values[MOUNT])), quaternion_of(math, *own.mount_ypr_deg))
        keys["mount_ypr_deg"] = [round(angle, 4) + 0.0 for angle in euler_of(math, *turned)]
    for slot, key in ((FOCAL, "focal_scale"), (ASPECT, "aspect_scale"), (RANGE, "range_scale")):
        if wanted[slot]:
            keys[key] = round(getattr(own, key) * (1 + values[slot]), 5)
    for slot, source in ((TIME, keepers.sightings), (CLOCK, keepers.gimbal)):
        if wanted[slot] and source:
            sources[source] = {"time_offset_s": round(config.source[source].time_offset_s + values[slot], 5)}
        elif wanted[slot] and slot == TIME:
            keys["time_offset_s"] = round(own.time_offset_s + values[slot], 5)
    if wanted[HEADING]:
        platform["heading_offset_deg"] = round(wrap_180(config.platform.heading_offset_deg + values[HEADING] * DEG), 4)
    if wanted[HEIGHT]:
        platform["height_offset_m"] = round(config.platform.height_offset_m + values[HEIGHT], 2)
    tables = {"camera": {camera: keys} if keys else {}, "source": sources, "platform": platform}
    return {name: table for name, table in tables.items() if table}
