"""A vehicle that tilts and a mount on it, as MAVLink and as an ArduPilot log."""

import math
import struct

import numpy as np
from scipy.spatial.transform import Rotation

from tests.bench import T0
from tests.drivers.samples import dataflash, mavlink, mavlink_shot

HZ = 10


def turns(angles):
    return Rotation.from_euler("ZYX", angles, degrees=True)


def wander(chance, times, size, periods_s):
    waves = [np.sin(math.tau * times / chance.uniform(*periods_s) + chance.uniform(0, 7)) for _ in range(3)]
    return size * sum(waves) / 3**0.5


def flight(seed, mount, seconds, tilt_deg=8.0, slews=False, el_deg=None, lag_s=0.0):
    """Each tenth of a second's attitude, reported angles and true direction of the camera, as yaw, pitch and roll.

    A `servo` is stabilised as ArduPilot does it, and `joints` exactly; both report against the airframe, as does one
    that is `unstabilised`. A `gimbal` measures its angles against the horizon, and `targets` repeats its orders.
    """
    chance, times = np.random.default_rng(seed), np.arange(seconds * HZ) / HZ
    pitch, roll = (wander(chance, times, tilt_deg, (3, 15)) + chance.normal(0, 0.05, times.size) for _ in range(2))
    az = chance.uniform(-180, 180) + slews * wander(chance, times, 40, (5, 30))
    el = (el_deg or chance.uniform(-60, -25)) + slews * wander(chance, times, chance.uniform(3, 14), (3, 15))
    body, angles = np.c_[0 * times, pitch, roll], np.c_[az, el, 0 * times]
    if mount == "servo":
        cos, sin = np.cos(np.radians(az)), np.sin(np.radians(az))
        angles -= np.c_[0 * times, pitch * cos - roll * sin, roll * cos + pitch * sin]
    elif mount == "joints":
        angles = (turns(body).inv() * turns(angles)).as_euler("ZYX", degrees=True)
    truth = turns(angles) if mount in ("gimbal", "targets") else turns(body) * turns(angles)
    if mount in ("gimbal", "joints"):
        angles += chance.normal(0, 0.05, angles.shape)
    angles[:, 0] = (angles[:, 0] + 180) % 360 - 180
    late = np.maximum(np.arange(times.size) - round(lag_s * HZ), 0)
    return body, angles[late], truth.apply([1, 0, 0])


def as_tlog(body, angles, flags=44, delta_yaw=math.nan):
    """The flags are ArduPilot's for every mount: roll and pitch locked, and yaw against the vehicle."""
    records = []
    for step, ((_, pitch, roll), q) in enumerate(zip(body, turns(angles).as_quat(scalar_first=True), strict=True)):
        stamp, utc_us = {"time_boot_ms": 60_000 + 100 * step}, round((T0 + step / HZ) * 1e6)
        frames = [mavlink("system_time", time_unix_usec=utc_us, **stamp)] * (step == 0)
        frames += [
            mavlink("global_position_int", lat=470_000_000, lon=110_000_000, alt=500_000, **stamp),
            mavlink("attitude", pitch=math.radians(pitch), roll=math.radians(roll), **stamp),
            mavlink("gimbal_device_attitude_status", flags=flags, q=list(q), delta_yaw=delta_yaw, **stamp),
        ]
        frames += [mavlink_shot(30_000)] * (step % HZ == 0)
        records += [utc_us.to_bytes(8) + frame for frame in frames]
    return b"".join(records)


def as_bin(body, angles):
    records = [dataflash(0)]
    for step, ((_, pitch, roll), (az, el, own_roll)) in enumerate(zip(body, angles, strict=True)):
        us = 1000 * (60_000 + 100 * step)
        rows = [
            struct.pack("<BQBBIHB", 1, us, 0, 3, 555_618_000 + 100 * step, 2409, 1),
            struct.pack("<BQiif", 2, us, 470_000_000, 110_000_000, 500.0),
            struct.pack("<BQhhH", 3, us, round(100 * roll), round(100 * pitch), 0),
            struct.pack("<BQBffff", 4, us, 0, own_roll, el, az, 300.0 * (step % HZ == 0)),
        ]
        records += [b"\xa3\x95" + row for row in rows]
    return b"".join(records)
