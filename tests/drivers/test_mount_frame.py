"""A wrong `mount_frame` is noticed from how the angles follow the vehicle's tilt."""

import math

import numpy as np
import pytest

import fusion
from drivers import Gimbal, Problem, Settings, make_decoder
from fusion import Fix, Rejected
from tests.bench import T0
from tests.drivers.mounts import HZ, as_bin, as_tlog, flight, turns
from tests.scenes import only, toml


def replayed(folder, protocol, frame, mount, **options):
    """The fixes' times and errors in metres, and the rejections."""
    body, angles, truth = flight(1, mount, 22)
    name = {"mavlink": "flight.tlog", "ardupilot": "flight.bin"}[protocol]
    (folder / name).write_bytes((as_tlog if protocol == "mavlink" else as_bin)(body, angles, **options))
    (folder / "fusion.toml").write_text(toml({"source.log": {"url": name, "protocol": protocol, "mount_frame": frame}}))
    results, errors = list(fusion.replay(folder)), {}
    for fix in only(Fix, results):
        direction = turns([fix.azimuth_deg, fix.elevation_deg, 0]).apply([1, 0, 0])
        errors[fix.time] = 300 * np.linalg.norm(direction - truth[round((fix.time - T0) * HZ)])
    return errors, only(Rejected, results)


@pytest.mark.parametrize("protocol", ["mavlink", "ardupilot"])
@pytest.mark.parametrize(("mount", "wrong", "right"), [("servo", "level", "body"), ("gimbal", "body", "level")])
def test_a_wrong_setting_ends_the_fixes_and_names_the_right_one(tmp_path, protocol, mount, wrong, right):
    errors, rejected = replayed(tmp_path, protocol, wrong, mount)
    assert max(errors.values()) > 40
    assert max(errors) < rejected[0].time < T0 + 18
    assert all(f'set mount_frame = "{right}"' in each.detail for each in rejected)
    errors, rejected = replayed(tmp_path, protocol, right, mount)
    assert (len(errors), rejected) == (22, [])
    assert max(errors.values()) < 1


def test_a_delta_yaw_does_not_get_past_the_check(tmp_path):
    errors, rejected = replayed(tmp_path, "mavlink", "level", "servo", delta_yaw=1e-6)
    assert max(errors) < rejected[0].time


def test_level_targets_that_are_said_to_be_locked_are_no_body_angles(tmp_path):
    assert 'mount_frame = "level"' in replayed(tmp_path, "mavlink", "body", "targets")[1][0].detail


@pytest.mark.parametrize(
    ("protocol", "frame", "options", "warnings"),
    [
        ("ardupilot", "body", {}, 1),
        ("mavlink", "body", {"flags": 32}, 1),
        ("mavlink", "body", {"flags": 44 + 2}, 0),  # in its neutral position
        ("mavlink", "unstabilised", {}, 0),
    ],
)
def test_a_mount_that_is_not_stabilised_keeps_its_fixes(tmp_path, caplog, protocol, frame, options, warnings):
    errors, rejected = replayed(tmp_path, protocol, frame, "unstabilised", **options)
    assert (len(errors), rejected, caplog.text.count("mount_frame")) == (22, [], warnings)
    assert max(errors.values()) < 1


def test_a_servo_is_noticed_as_its_pitch_passes_the_nadir():
    body, angles, _ = flight(2, "servo", 20, el_deg=-90)
    angles = turns(angles * [1, 1, 0]).as_euler("ZYX", degrees=True)  # it has no roll servo
    assert make_decoder("ardupilot").feed(as_bin(body, angles) + b"\xa3\x95")[-1].about == "gimbal"


def test_a_mount_that_proves_to_follow_the_tilt_is_used_again():
    parts = [flight(3, mount, 25)[:2] for mount in ("gimbal", "servo")]
    log = as_bin(*map(np.concatenate, zip(*parts, strict=True)))
    kinds = [type(e) for e in make_decoder("ardupilot", Settings(mount_frame="body")).feed(log)]
    assert Problem in kinds
    assert Problem not in kinds[-100:]
    assert Gimbal in kinds[-10:]


@pytest.mark.parametrize("frame", ["level", "body"])
def test_wild_angles_raise_nothing(frame):
    chance = np.random.default_rng(0)
    angles = chance.choice([math.nan, math.inf, 0, 90, -90, 180, -180, 360, 1e30], (300, 3))
    events = make_decoder("ardupilot", Settings(mount_frame=frame)).feed(
        as_bin(chance.uniform(-95, 95, (300, 3)), angles)
    )
    assert all(math.isfinite(e.az_deg + e.el_deg) for e in events if isinstance(e, Gimbal))
    assert Gimbal in map(type, events)
