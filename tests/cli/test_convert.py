import csv
import json

import pymap3d as pm
import pytest

from fusion.cli.convert import FRAMES
from tests.parts import command


def test_one_point_with_minus_signs():
    done = command("convert", "geodetic", "aer", "-33.9,-70.7,520", "--origin", "-33.8,-70.6,600", "--json")
    assert list(json.loads(done.stdout).values()) == pytest.approx(
        pm.geodetic2aer(-33.9, -70.7, 520, -33.8, -70.6, 600)
    )
    assert "x_m           6378154.16" in command("convert", "msl", "ecef", 0, 0, 0).stdout


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_every_frame_goes_both_ways(frame):
    extra, point = {"": (), "--origin": (47, 11, 5), "--elapsed": (1000,)}[frame.needs], (4.2e6, 8e5, 4.7e6)
    assert frame.to_ecef(*frame.from_ecef(*point, *extra), *extra) == pytest.approx(
        point, abs=0.7 if "mgrs" in frame.columns else 1e-6
    )


def test_a_table_from_a_spreadsheet(tmp_path):
    (tmp_path / "in.csv").write_text(
        "Survey\n\nName;Lat_deg;Lon_deg;HAE_m\n=1+1;47,5;-11,25;600\n;;;\n", encoding="utf-16"
    )
    command("convert", "geodetic", "ecef", tmp_path / "in.csv", "--out", tmp_path / "out.csv")
    (row,) = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert row["name"] == "'=1+1"
    assert [float(row[key]) for key in ("x_m", "y_m", "z_m")] == pytest.approx(
        pm.geodetic2ecef(47.5, -11.25, 600), abs=1e-5
    )


def test_a_bad_row_is_named_and_nothing_is_written(tmp_path):
    (tmp_path / "in.csv").write_text("lat_deg,lon_deg,hae_m\n1,2,3\n117,34,0\n")
    done = command("convert", "geodetic", "ecef", tmp_path / "in.csv", "--out", tmp_path / "out.csv", status=1)
    assert "in.csv, line 3: latitude must be from -90 to 90 degrees, not 117" in done.stderr
    assert not (tmp_path / "out.csv").exists()
    assert "needs --origin" in command("convert", "ned", "ecef", "1,2,3", status=2).stderr


def test_places_may_be_written_as_the_map_shows_them():
    wanted = pytest.approx({"lat_deg": 48.8582, "lon_deg": 2.2945, "msl_m": 33}, abs=2e-5)
    for point in (["31U DQ 48251 11932, 33 m MSL"], ["31U", "DQ", "48251", "11932", "33"]):
        assert json.loads(command("convert", "mgrs", "msl", *point, "--json").stdout) == wanted
    assert "31U DQ 48251 11932" in command("convert", "msl", "mgrs", "48.8582,2.2945,33").stdout
    ends = "31U DQ 48251 11932, 33 m MSL", "48° 51.4920′ N  002° 17.6700′ E, 43 MSL"
    gap = json.loads(command("measure", *ends, "--json").stdout)
    assert (gap["horizontal_m"], gap["vertical_m"]) == pytest.approx((0.4, 10), abs=0.4)


def test_a_row_with_an_empty_cell_is_kept_and_named(tmp_path):
    (tmp_path / "a.csv").write_text("name,lat_deg,lon_deg,hae_m\nhut,-47,11,\npeak,0,0,0\n")
    done = command("convert", "geodetic", "ecef", tmp_path / "a.csv")
    assert done.stdout.splitlines()[1:] == ["hut,-47,11,,,,", "peak,0.0,0.0,0.0,6378137.0,0.0,0.0"]
    assert "line 2: hae_m is empty" in done.stderr
