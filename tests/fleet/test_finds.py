import numpy as np
import pymap3d as pm
import pytest
import shapely

from fusion.fleet.picture import Fleet
from fusion.results import Layer, Mark, Rejected, Removed, Searched
from fusion.search.outlines import decode, encode
from tests.fleet.making import ORIGIN, START, find, fused, place_of, spot, standing_finds
from tests.parts import command, json_lines
from tests.scenes import only, toml

MASTS = {"west": -5000j, "east": 5000j, "south": -6000 + 0j}


def told(*messages):
    return fused((START + 3 * k, message) for k, message in enumerate(messages))


def test_finds_are_joined_by_their_errors_and_a_correction_replaces_its_old_self():
    (one,) = standing_finds(told(find("a", "x", 4), find("b", "y", -4, 6.0), *[find("a", "x", 2)] * 5)).values()
    assert (one.parts, one.sightings) == (("a/x", "b/y"), 10)
    assert place_of(one) == pytest.approx((2 / 9 - 4 / 36) / (1 / 9 + 1 / 36), abs=0.01)
    assert 2.146 * (1 / 9 + 1 / 36) ** -0.5 < one.ce90_m < 2.146 * 3


@pytest.mark.parametrize(
    "others",
    [
        [find("b", "y", 30)],
        [find("a", "y", 1)],
        [find("b", "y", 1, label="car")],
        [find("b", "y", 1, moving=True)],
        [find("a", "y", 6), find("b", "z", 3)],
        [find("b", "y", 1), find("b", "y", 60)],
    ],
    ids=["far", "told apart by the vehicle", "another kind", "passed by", "could be either", "corrected away"],
)
def test_finds_that_stay_apart(others):
    finds = standing_finds(told(find("a", "x", 0, label="person"), *others)).values()
    assert {len(each.parts) for each in finds} == {1}


def test_two_that_prove_to_be_one_keep_the_older_number_and_the_mark():
    results = told(
        find("a", "x", 0), find("b", "y", 40, name="Anna", revision=1), find("b", "y", 1, name="Anna", revision=1)
    )
    assert [(number, each.name) for number, each in standing_finds(results).items()] == [(1, "Anna")]
    assert [each.merged_into for each in results if each.state == "merged"] == [standing_finds(results)[1].find_id]


def test_a_restart_keeps_numbers_and_marks_and_a_cleared_vehicle_takes_its_finds_away():
    def hear(fleet, *messages):
        for message in messages:
            fleet.put(message, START)
        return fleet.flush(START, last=True)

    first, saved = Fleet("one"), []
    first.search.finds.on_heard = saved.extend
    saved += hear(first, find("a", "x", 0), find("b", "y", 200), find("b", "z", 1))
    second_id = standing_finds(saved)[2].find_id
    saved += hear(first, Mark(time=START, platform="fleet", find_id=second_id, revision=3, verdict="dismissed"))
    (second := Fleet("two")).search.restore(list({(each.platform, each.find_id): each for each in saved}.values()))
    results = hear(second, find("c", "new", 900), find("b", "y", 201), find("b", "z", 1), find("a", "x", 0))
    kept = {number: (each.parts, each.verdict) for number, each in standing_finds(results).items()}
    assert kept == {1: (("a/x", "b/z"), None), 2: (("b/y",), "dismissed"), 4: (("c/new",), None)}
    results += hear(second, *(Removed(time=0.0, platform="b", kind="find", key=key) for key in "yz"))
    assert {number: each.parts for number, each in standing_finds(results).items()} == {1: ("a/x",), 4: ("c/new",)}


def test_what_a_silent_vehicle_had_in_view_is_no_longer():
    results = told(find("a", "x", 0, state="in_view"), *[find("b", "y", 500)] * 7)
    assert [(each.state, each.updated - START) for each in results if each.number == 1] == [
        ("in_view", 3),
        ("last_seen", 12),
    ]


def test_ground_that_two_have_searched_counts_once():
    def tile(platform, west, resolution_m):
        layer = Layer(resolution_m, 1.0, encode(shapely.box(west, 47.3, west + 0.002, 47.301)))
        return Searched(time=START, platform=platform, tile="t", layers=[layer])

    fine, coarse = only(Searched, told(tile("a", 11.4, 0.1), tile("b", 11.401, 0.3)))[-1].layers
    north_m, east_m, _ = pm.geodetic2ned(47.301, 11.401, 0, 47.3, 11.4, 0)
    assert [fine.area_m2, coarse.area_m2] == pytest.approx(np.multiply([2, 3], north_m * east_m), rel=0.01)
    assert decode(fine.polygons).bounds == pytest.approx((11.4, 47.3, 11.402, 47.301))


def bearings(mast, *places, height_m=900.0):
    lens = [spot(MASTS[mast], 1)[key] for key in ("lat_deg", "lon_deg", "hae_m")]
    for place in places * 3:
        az, el, _ = map(float, pm.geodetic2aer(*pm.ned2geodetic(place.real, place.imag, -height_m, *ORIGIN), *lens))
        angles = dict(azimuth_deg=az, elevation_deg=el, sigma_azimuth_deg=0.2, sigma_elevation_deg=0.2)
        angles |= dict(zip(("from_lat_deg", "from_lon_deg", "from_hae_m"), lens, strict=True))
        yield Rejected(
            time=START, platform=mast, seq=round(az), camera="eoir", id=None, reason="no_ground", detail="", **angles
        )


def test_two_smokes_from_two_masts_cross_four_times_so_they_wait_for_a_third():
    smokes = 6000 + 1000j, 9000 - 1500j
    two = [each for pair in zip(bearings("west", *smokes), bearings("east", *smokes), strict=True) for each in pair]
    assert not standing_finds(fused((START, each) for each in two))
    finds = standing_finds(fused((START, each) for each in (*two, *bearings("south", *smokes)))).values()
    assert sorted(map(place_of, finds), key=abs) == pytest.approx(smokes, abs=20)


@pytest.mark.parametrize(("place", "height_m"), [(6000 + 0j, 3000.0), (-6000 + 0j, 900.0), (100 + 20_000j, 900.0)])
def test_lines_that_pass_above_behind_or_along_each_other_make_no_find(place, height_m):
    first = 6000 + 0j if abs(place) < 7000 else place
    assert not told(*bearings("west", first), *bearings("east", place, height_m=height_m))


def test_smoke_above_the_horizon_is_found_from_two_masts_logs(tmp_path):
    smoke = pm.ned2geodetic(7000, 500, -800, *ORIGIN)
    for name in ("west", "east"):
        site = {key: spot(MASTS[name], 1)[key] for key in ("lat_deg", "lon_deg", "hae_m")}
        az, el, _ = pm.geodetic2aer(*smoke, *site.values())
        config = {"platform": {"id": name}, "site": site | {"ypr_deg": [0, 0, 0]}, "terrain": {"surface_hae_m": 570}}
        config |= {"source.head": {"url": "in.jsonl", "protocol": "json"}}
        config |= {"camera.eoir": {"size_px": [1921, 1081], "fov_deg": {"wide": [30, 17]}}}
        lines = [f'{{"type": "gimbal", "time": {START}, "az_deg": {az}, "el_deg": {el}}}\n']
        lines += [f'{{"type": "observation", "time": {START + k}, "x_px": 960, "y_px": 540}}\n' for k in range(1, 6)]
        (tmp_path / name).mkdir()
        (tmp_path / name / "fusion.toml").write_text(toml(config))
        (tmp_path / name / "in.jsonl").write_text("".join(lines))
    finds = json_lines(command("fleet", tmp_path / "west", tmp_path / "east", "--out", "-").stdout, "find")
    assert {(each["number"], each["origin"], *each["seen_by"]) for each in finds} == {(1, "bearings", "east", "west")}
    assert np.linalg.norm(pm.geodetic2ned(*(finds[-1][key] for key in site), *smoke)) < 20
