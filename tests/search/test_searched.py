"""The searched ground, against images that are projected with SciPy and pymap3d."""

import msgspec
import numpy as np
import pymap3d as pm
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from shapely import affinity

from fusion import Footprint
from fusion.search import outlines
from fusion.search.searched import MAX_VERTICES, SearchedGround, layers_of
from tests.bench import HOME, Bench
from tests.flights import fly
from tests.scenes import HEIGHT, WIDTH, ecef_from_ned, moving
from tests.searches import search, tiles_of
from tests.terrain.models import ARC, Truth, write


def seen(tiles, coarsest_m=np.inf):
    return shapely.union_all([v for tile in tiles for k, v in layers_of(tile).items() if k <= coarsest_m])


def area_m2(tiles, coarsest_m=np.inf):
    return sum([0, *(k.area_m2 for k in tile.layers if k.resolution_m <= coarsest_m)][-1] for tile in tiles)


def test_over_flat_ground_the_area_is_within_2_per_cent(tmp_path):
    scene = search(
        0, [moving(9e4, 0)], noisy=False, actual={}, mount_ypr_deg=(0, -50, 0), fov_deg=(65, 39.4), seconds=60
    )
    tiles, (lenses, cameras, _) = tiles_of(fly(scene, tmp_path)), scene._camera(np.arange(0, 60, 0.02))
    ned_from_ecef = ecef_from_ned(*scene.origin[:2]).inv()
    eyes = ned_from_ecef.apply(lenses - pm.geodetic2ecef(*scene.origin))
    right, down = np.divide((WIDTH / 2, HEIGHT / 2), scene._focal())
    rays = [(ned_from_ecef * cameras).apply([1, x * right, y * down]) for x, y in ((1, 1), (1, -1), (-1, -1), (-1, 1))]
    images = shapely.polygons(np.stack([(eyes - ray * eyes[:, 2:] / ray[:, 2:])[:, :2] for ray in rays], axis=1))
    near = shapely.buffer(shapely.points(eyes[:, :2]), np.sqrt((0.1 * scene._focal()[0]) ** 2 - eyes[:, 2] ** 2))
    whole = shapely.union_all(images)
    assert area_m2(tiles) == approx(whole.area, rel=0.02)
    assert area_m2(tiles, 0.1) == approx(shapely.union_all(shapely.intersection(images, near)[::4]).area, rel=0.02)
    ours = shapely.transform(seen(tiles), lambda p: np.transpose(pm.geodetic2ned(*p.T[::-1], 600, *scene.origin)[:2]))
    assert ours.difference(whole).area < 0.005 * whole.area


def gaze(bench, el, az=0.0, start=0):
    for k in range(start, start + 3):
        bench.pose(k, az=az, el=el)
    bench.results += bench.engine.close()
    return bench.of(Footprint)[-1]


def test_ground_behind_a_ridge_is_not_counted(tmp_path):
    heights = np.full((200, 200), 800.0, "float32")
    heights[149:152] = 900.0  # 900 m north of the camera, which is 150 m over the plain
    truth = Truth(write(tmp_path / "ridge.tif", heights, north=HOME[0] + 180 * ARC, west=HOME[1] - 100 * ARC))
    bench = Bench(terrain={"path": str(tmp_path / "ridge.tif")}, search={"coarsest_m": 1.2})
    gaze(bench, -8)
    ground, distances = seen(tiles_of(bench.results)), np.arange(100.0, 5000, 10)
    lat, lon, _ = pm.ned2geodetic(distances, 0 * distances, 0 * distances, *HOME)
    _, elevation, slant = pm.geodetic2aer(lat, lon, truth.hae(lat, lon), *HOME)
    expected = (elevation >= np.maximum.accumulate(elevation)) & (elevation > -16.6) & (slant < 1.2 * 3571)
    edges = np.convolve(np.diff(expected, prepend=False), np.ones(15), "same") > 0
    assert 100 < (~expected[(distances > 1000) & (distances < 4000)]).sum() < 250
    assert (shapely.contains_xy(ground, lon, lat) == expected)[~edges].all()


def test_a_footprint_follows_the_axis_and_is_cut_at_the_horizon_or_the_useful_range():
    sea = {"surface_hae_m": HOME[2] - 5, "refraction": 0}
    view = gaze(Bench(terrain=sea), -45, az=90)
    assert pm.geodetic2ned(*view.centre, HOME[2], *HOME)[:2] == approx((0, 5), abs=0.1)
    assert (view.azimuth_deg, view.elevation_deg, view.range_m, view.fov_deg) == (90, -45, 7.1, (30, 17.2))
    for limits, far_m in (({"coarsest_m": 10}, (2 * 5 * 6.371e6) ** 0.5), ({}, 3571), ({"range_m": 900}, 900)):
        view = gaze(Bench(terrain=sea, search=limits), 1)
        reaches = [pm.geodetic2aer(*point, HOME[2], *HOME)[2] for point in view.outline]
        assert (view.centre, max(reaches)) == (None, approx(far_m, rel=0.005))
    assert gaze(Bench(terrain=sea), 30).outline == gaze(Bench(), -45).outline == []


def test_a_turning_view_claims_what_its_edge_swept_and_not_the_hull():
    bench = Bench({"size_px": [1921, 241], "fov_deg": {"wide": [60.0, 8.25]}}, terrain={"surface_hae_m": 900.0})
    for k in range(7):
        bench.pose(k, az=min(10 * k, 40), el=-90)
    tiles = tiles_of(bench.results + bench.engine.close())
    across_m, along_m = 100 * np.tan(np.radians([30, 8.25 / 2]))
    image = shapely.box(-across_m, -along_m, across_m, along_m)
    whole = shapely.union_all([affinity.rotate(image, -az) for az in np.linspace(0, 40, 161)])
    ours = shapely.transform(seen(tiles), lambda p: np.transpose(pm.geodetic2enu(*p.T[::-1], 900, *HOME)[:2]))
    assert whole.convex_hull.area > 1.3 * whole.area
    assert ours.difference(whole).area < 0.005 * whole.area
    assert ours.area == approx(whole.area, rel=0.02)


def test_zooming_in_does_not_make_the_wide_view_finer():
    bench = Bench({"fov_deg": {"wide": [40.0, 23.1], "narrow": [24.0, 13.6]}}, terrain={"surface_hae_m": 900.0})
    for k in range(6):
        bench.position(k)
        bench.send("attitude", k, yaw_deg=0, pitch_deg=0, roll_deg=0)
        bench.send("gimbal", k, az_deg=0, el_deg=-90, fov="wide" if k < 3 else "narrow")
    tiles = tiles_of(bench.results + bench.engine.close())
    assert area_m2(tiles, 0.03) == approx(4e4 * np.tan(np.radians(12)) * np.tan(np.radians(6.8)), rel=0.02)
    assert area_m2(tiles) == approx(4e4 * np.tan(np.radians(20)) * np.tan(np.radians(11.55)), rel=0.02)


def test_what_the_vehicle_masks_is_not_counted():
    plain = {"terrain": {"surface_hae_m": 900.0}}
    whole, half = Bench(**plain), Bench({"masked": [{"az_deg": [0, 180]}]}, **plain)
    for bench in (whole, half):
        gaze(bench, -90)
    assert area_m2(tiles_of(whole.results)) == approx(4e4 * np.tan(np.radians(15)) * np.tan(np.radians(8.6)), rel=0.01)
    assert area_m2(tiles_of(half.results)) == approx(area_m2(tiles_of(whole.results)) / 2, rel=0.02)


@pytest.mark.parametrize("limit", [2000, 16])
def test_tiles_stay_small_and_few_and_never_claim_a_gap(limit):
    ground, results, rng = SearchedGround(limit), [], np.random.default_rng(0)
    patches = shapely.buffer(shapely.points(rng.uniform((11.1, 47.1), (11.13, 47.13), (300, 2))), 4e-4, quad_segs=3)
    for some in patches.reshape(30, 10):
        ground.add({0.1: shapely.union_all(some)})
        results += ground.updates(0.0)
    tiles, whole = tiles_of(results), shapely.union_all(patches)
    assert 4 < len(tiles) <= limit
    assert max(len(msgspec.json.encode(tile)) for tile in tiles) < 10 * MAX_VERTICES
    assert seen(tiles).difference(whole).area < 0.01 * whole.area
    assert bool(+ground.dropped) == (limit == 16)
    assert limit == 16 or seen(tiles).area == approx(whole.area, rel=0.005)
    ground.add({0.1: patches[0]})
    assert limit == 16 or not ground.updates(0.0)


def test_rings_are_the_usual_encoded_polylines():
    """The example of the format's description, whose five decimals are six here."""
    triangle = shapely.Polygon([(-12.02, 3.85), (-12.095, 4.07), (-12.6453, 4.3252)])
    assert outlines.encode(triangle) == [[text := "_p~iF~ps|U_ulLnnqC_mqNvxq`@"]]
    assert outlines.decode([[text]]).equals(triangle)


@given(st.text(st.characters(min_codepoint=60, max_codepoint=130), max_size=60))
def test_a_damaged_ring_is_refused_or_gives_a_valid_shape(text):
    try:
        assert outlines.decode([[text]]).is_valid
    except ValueError as error:
        assert str(error).startswith("a ring is")
