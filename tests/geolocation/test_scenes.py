"""The whole chain against scenes made with SciPy and pymap3d."""

import numpy as np
import pytest

from fusion import Fix, Rejected
from tests.parts import command, json_lines
from tests.scenes import ERRORS, Scene, circling, columns, moving, only, straight

MIDNIGHT = 1798761600.0  # and a new year


def overhead(t):
    return columns(t, 0.02 * (t - 5), 0.01, -200), columns(t, 20 + 0 * t, 0, 0)


SCENES = {
    "ordinary": {},
    "round the north pole": dict(origin=(90.0, 0.0, 0.0), objects=[moving(0, 0)]),
    "round the south pole": dict(origin=(-90.0, 30.0, 2800.0)),
    "across the date line": dict(origin=(-17.0, 179.9995, 0.0)),
    "across midnight": dict(start=MIDNIGHT - 5),
    "straight down": dict(
        path=overhead, aim=lambda t: overhead(t)[0] + [1.2, 0.3, 200], objects=[moving(9, 4)], mount_ypr_deg=(0, 0, 0)
    ),
    "level gimbal": dict(gimbal="level"),
    "earth gimbal": dict(gimbal="earth"),
    "fixed camera": dict(gimbal="none", path=straight(), objects=[moving(400, 20)]),
    "distorted lens": dict(distortion=(-0.3, 0.1, 0.002, -0.001, -0.01), fov_deg=(70, 43)),
    "narrow and far": dict(fov_deg=(1.5, 0.85), objects=[moving(2500, 900)]),
}


@pytest.mark.parametrize("name", SCENES)
def test_every_fix_is_within_5_cm(name, tmp_path):
    scene = Scene(**SCENES[name])
    results = scene.replay(tmp_path)
    fixes, errors = scene.errors_of(only(Fix, results))
    assert not only(Rejected, results)
    assert len(fixes) == len(scene.truth) == 90
    assert np.linalg.norm(errors, axis=1).max() < 0.05


QUIET = dict.fromkeys(ERRORS, 0.001) | dict(yaw_deg=0.0, tilt_deg=0.0, gimbal_deg=0.0)
NOISY = {
    "all errors": {},
    "far": dict(objects=[moving(3000, 500)]),
    "attitude alone": dict(errors=QUIET | dict(yaw_deg=0.3, tilt_deg=0.1)),
    "gimbal alone, looking steeply down": dict(errors=QUIET | dict(gimbal_deg=0.2), path=circling(100, 5, 400)),
    "pixel and range alone": dict(errors=QUIET | dict(pixel_px=4.0, range_m=0.4)),
    "briefly correlated, slow GPS": dict(correlation_s=0.5, gps_hz=2),
}


@pytest.mark.parametrize("name", NOISY)
@pytest.mark.slow
def test_nine_fixes_in_ten_are_inside_their_bounds(name, tmp_path):
    scene = Scene(seconds=305, noisy=True, attitude_hz=25, **NOISY[name])
    inside = scene.inside_bounds(only(Fix, scene.replay(tmp_path)))
    assert len(inside) >= 3000
    assert inside.mean(axis=0) == pytest.approx([0.915, 0.915], abs=0.045)


def test_the_outside_truck_drive(outside):
    import csv

    import pymap3d as pm

    fixes = json_lines(command("replay", outside / "drives/truck", "--out", "-").stdout, "fix")
    truth = list(csv.DictReader((outside / "drives/truck/truth.csv").read_text().splitlines()))
    assert [fix["time"] for fix in fixes] == [float(row["time"]) for row in truth]
    got, wanted = (
        np.array([[float(r[k]) for r in rows] for k in ("lat_deg", "lon_deg", "hae_m")]) for rows in (fixes, truth)
    )
    assert np.linalg.norm(pm.geodetic2ned(*got, *wanted), axis=0).max() < 0.05
