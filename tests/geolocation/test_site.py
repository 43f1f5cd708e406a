"""A camera that does not travel, and instruments at rest."""

import json
import math

import pymap3d as pm
import pytest
from pytest import approx

import fusion
from fusion import Fix, Platform, Rejected, Track
from tests.bench import CAMERA, CENTRE, HOME, T0, Bench, ned
from tests.parts import command
from tests.scenes import only, toml

SITE = dict(zip(("lat_deg", "lon_deg", "hae_m"), HOME, strict=True)) | {"ypr_deg": [115, 0, 0]}
MAST = {"site": SITE, "terrain": {"surface_hae_m": HOME[2] - 60, "refraction": 0}}
AZ, EL, RANGE_M = map(float, pm.geodetic2aer(46.99, 11.02, HOME[2] - 60, *HOME))
AIM = dict(az_deg=AZ - 115, el_deg=EL, fov="wide")


def replayed(folder, rows, **sections):
    (folder / "head.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    (folder / "fusion.toml").write_text(
        toml(MAST | {"source.head": {"url": "head.jsonl"}, "camera.c": CAMERA} | sections)
    )
    return list(fusion.replay(folder))


@pytest.mark.parametrize("live", [False, True])
def test_a_mast_that_reports_once_gives_right_and_steady_fixes_for_an_hour(tmp_path, live):
    times = [0.3 + 37.13 * n for n in range(98)]
    if live:
        bench = Bench(**MAST)
        bench.send("gimbal", 0, **AIM)
        for time in times:
            bench.sight(time, range_m=None, id="boat")
            bench.wait()
        results = bench.results
    else:
        rows = [dict(type="observation", time=T0 + time, id="boat", **CENTRE) for time in times]
        results = replayed(tmp_path, [dict(type="gimbal", time=T0, **AIM), *rows])
    fixes = only(Fix, results)
    assert len(fixes) == len(times)
    assert all((fix.lat_deg, fix.lon_deg) == approx((46.99, 11.02), abs=2e-7) for fix in fixes)
    assert max(fix.ce90_m for fix in fixes) < 1.05 * min(fix.ce90_m for fix in fixes)
    assert {(p.lat_deg, p.yaw_deg) for p in only(Platform, results)} == {(47, 115)}


def test_tracks_at_a_site_end_in_their_time(tmp_path):
    times = [0.5 * n for n in range(10)] + [100]
    rows = [dict(type="observation", time=T0 + time, range_m=500, **CENTRE) for time in times]
    results = replayed(tmp_path, [dict(type="gimbal", time=T0, **AIM), *rows])
    assert [t.time - T0 < 15 for t in only(Track, results) if t.state == "ended"] == [True]


def test_a_head_holds_between_moves_and_is_interpolated_within_one(tmp_path):
    moves = [(0, 0), (20, 10), (20.2, 12), (20.4, 14), (20.6, 16)]
    rows = [dict(type="gimbal", time=T0 + time, az_deg=az, el_deg=-5) for time, az in moves]
    rows += [dict(type="range", time=T0 + time, range_m=100) for time in (19.9, 20.3, 90)]
    assert [fix.azimuth_deg - 115 for fix in only(Fix, replayed(tmp_path, rows))] == approx([0, 13, 16], abs=0.01)


@pytest.mark.parametrize("failure", ["cut", "fell silent"])
def test_angles_do_not_outlast_a_broken_head(failure):
    bench = Bench(**MAST)
    for time in range(1 if failure == "cut" else 15):
        bench.send("gimbal", time, source="b", **AIM)
    if failure == "cut":
        bench.raw("b", b"")
    bench.sight(30)
    bench.wait()
    bench.send("gimbal", 31, source="b", **AIM)
    bench.sight(60)
    assert bench.reasons() == ["no_gimbal", "laser"]


@pytest.mark.parametrize("noise_deg", [0.0, 0.02])
def test_a_parked_vehicle_at_1_hz_gains_no_turning_error(noise_deg):
    bench = Bench()
    for second in range(8):
        bench.pose(second, yaw=noise_deg * (-1) ** second, az=noise_deg * (second % 3), el=-5)
        for tenth in (1, 5, 9) if second > 2 else ():
            bench.sight(second + tenth / 10, range_m=2000)
            bench.wait(0.06)
    errors = [fix.ce90_m for fix in bench.answers()]
    assert len(errors) == 15
    assert max(errors) < 1.05 * min(errors)


def test_a_sighting_that_meets_no_ground_keeps_its_bearing():
    errors = dict(yaw_deg=0.3, tilt_deg=0.1, gimbal_deg=0, pixel_px=0)
    bench = Bench(**MAST, errors=errors)
    bench.send("gimbal", 0, az_deg=10, el_deg=2, fov="wide")
    bench.sight(1, range_m=None, label="smoke")
    (seen,) = bench.answers()
    assert (type(seen), seen.reason, seen.from_lat_deg, seen.from_hae_m) == (Rejected, "above_horizon", 47, 1000)
    assert (seen.azimuth_deg, seen.elevation_deg) == approx((125, 2))
    assert (seen.sigma_azimuth_deg, seen.sigma_elevation_deg) == approx((0.3, 0.1), rel=0.01)


def test_calibrate_finds_a_base_turned_by_25_degrees_from_three_landmarks(tmp_path):
    marks = {"church": (46.99, 11.02, 960.0), "pier": (46.98, 10.995, 940.0), "peak": (47.01, 11.03, 1100.0)}
    rows = []
    for number, (name, place) in enumerate(marks.items()):
        az, el, _ = map(float, pm.geodetic2aer(*place, *HOME))
        rows.append(dict(type="gimbal", time=T0 + 20 * number, az_deg=az - 140, el_deg=el, fov="wide"))
        rows += [dict(type="observation", time=T0 + 20 * number + 1 + n, id=name, **CENTRE) for n in range(5)]
    replayed(tmp_path, rows)
    given = [f"--landmark={name}={','.join(map(str, place))}" for name, place in marks.items()]
    (tmp_path / "found.txt").write_text(command("calibrate", tmp_path, *given).stdout)
    after = [r for r in fusion.replay(tmp_path, calibration=tmp_path / "found.txt") if isinstance(r, Fix | Rejected)]
    assert len(after) == 15
    for seen in after:
        assert math.remainder(seen.azimuth_deg - pm.geodetic2aer(*marks[seen.id], *HOME)[0], 360) == approx(0, abs=0.1)
    assert ned(only(Fix, after)[0])[0] < 0
