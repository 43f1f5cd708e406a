"""How soon a wrong `mount_frame` is noticed, and that a right one is left alone."""

import numpy as np
import pytest

from drivers import Problem, Settings, make_decoder
from tests.drivers.mounts import HZ, as_bin, flight

pytestmark = pytest.mark.slow


def withheld_after_s(frame, *arguments, **options):
    events = make_decoder("ardupilot", Settings(mount_frame=frame)).feed(as_bin(*flight(*arguments, **options)[:2]))
    angles = [type(e) is Problem for e in events if hasattr(e, "el_deg") or getattr(e, "about", None) == "gimbal"]
    return angles.index(True) / HZ if True in angles else np.inf


@pytest.mark.parametrize(
    ("frame", "mount", "options"),
    [
        ("level", "servo", {}),
        ("level", "servo", {"el_deg": -89}),
        ("level", "servo", {"lag_s": 0.1}),
        ("level", "servo", {"slews": True}),
        ("level", "joints", {}),
        ("body", "gimbal", {}),
        ("body", "gimbal", {"slews": True}),
    ],
)
def test_a_wrong_setting_is_noticed(frame, mount, options):
    times = [withheld_after_s(frame, seed, mount, 60, **options) for seed in range(40)]
    assert np.median(times) < 20
    assert np.mean(np.isfinite(times)) >= 0.95


@pytest.mark.parametrize(
    ("frame", "mount", "options"),
    [
        ("level", "gimbal", {}),
        ("level", "gimbal", {"slews": True}),
        ("level", "gimbal", {"slews": True, "el_deg": -89}),
        ("level", "gimbal", {"slews": True, "tilt_deg": 0}),
        ("body", "joints", {"slews": True, "lag_s": 0.2}),
        ("body", "joints", {"tilt_deg": 0}),
        ("body", "unstabilised", {"slews": True}),
    ],
)
def test_a_right_setting_is_left_alone(frame, mount, options):
    assert {withheld_after_s(frame, seed, mount, 120, **options) for seed in range(30)} == {np.inf}
