"""GDAL and other readers on what we write."""

import csv
import itertools
import json
import socket
import subprocess
from datetime import datetime
from xml.etree import ElementTree

import jsonschema
import pyproj
import pytest
import shapely
from pytest import approx

from fusion.mqtt import schemas
from tests.parts import ROOT, Vehicle, command, json_lines, node, program, stop, until
from tests.pictures.cards import shoot, write
from tests.scenes import Scene, moving

LABEL = '=1+1 <b>&"Zoë"'


def labelled(**changes):
    scene = Scene(**changes)
    scene.events = [
        (t, source, text.replace('"id"', f'"label": {json.dumps(LABEL)}, "id"')) for t, source, text in scene.events
    ]
    return scene


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    """An object that crosses the date line, where sea level is 50 m above the ellipsoid; and a gap in the attitude."""
    folder = tmp_path_factory.mktemp("exports")
    scene = labelled(origin=(-17.0, 179.9998, 300.0), objects=[moving(0, 0, 0, 5)], seconds=14)
    scene.events = [event for event in scene.events if event[1] != "ans" or not 9 < event[0] - scene.start < 12]
    outputs = [
        part
        for suffix in ("jsonl", "csv", "geojson", "kml", "gpx", "html")
        for part in ("--out", folder / f"out.{suffix}")
    ]
    command("replay", scene.write(folder / "drive", scene.config() | {"terrain": {"surface_hae_m": 300.0}}), *outputs)
    return folder


def read_by_gdal(path, *layer):
    options = [
        "-oo",
        "X_POSSIBLE_NAMES=lon_deg",
        "-oo",
        "Y_POSSIBLE_NAMES=lat_deg",
        "-oo",
        "Z_POSSIBLE_NAMES=hae_m",
    ] * (path.suffix == ".csv")
    options += ["--config", "GPX_ELE_AS_25D", "YES"]
    done = subprocess.run(
        [program("ogr2ogr"), "-f", "GeoJSON", *options, "/vsistdout/", path, *layer], capture_output=True, check=True
    )
    assert b"ERROR" not in done.stderr
    return json.loads(done.stdout)["features"]


@pytest.mark.parametrize(
    ("suffix", "layer", "height", "name"),
    [
        ("csv", [], "hae_m", "label"),
        ("geojson", [], "hae_m", "label"),
        ("kml", ["Fixes"], "msl_m", "Name"),
    ],
)
def test_gdal_reads_every_fix_in_the_formats_own_datum(exports, suffix, layer, height, name):
    fixes = json_lines((exports / "out.jsonl").read_text(), "fix")
    features = [
        f
        for f in read_by_gdal(exports / f"out.{suffix}", *layer)
        if layer or "fix" in (f["properties"].get(k) for k in ("kind", "type"))
    ]
    assert len(features) == len(fixes) > 90
    for feature, fix in zip(features, fixes, strict=True):
        assert feature["geometry"]["coordinates"][:2] == approx([fix["lon_deg"], fix["lat_deg"]], abs=1e-8)
        assert feature["geometry"]["coordinates"][2] == approx(fix[height], abs=1e-3)
        assert feature["properties"][name] == "'" * (suffix == "csv") + LABEL
    assert fixes[0]["hae_m"] - fixes[0]["msl_m"] > 40


@pytest.mark.parametrize(("suffix", "layer"), [("geojson", []), ("kml", ["Tracks"]), ("gpx", ["tracks"])])
def test_lines_are_cut_at_the_date_line(exports, suffix, layer):
    shapes = [
        f["geometry"]
        for f in read_by_gdal(exports / f"out.{suffix}", *layer)
        if f["geometry"]["type"] == "MultiLineString" and f["properties"].get("type") != "searched"
    ]
    assert len(shapes) == 2  # the vehicle and the track
    for west, east in (shape["coordinates"] for shape in shapes):
        assert (west[-1][0], east[0][0], west[-1][1]) == approx((180, -180, east[0][1]))
        assert (min(point[0] for point in west) > 179.99, max(point[0] for point in east) < -179.99) == (True, True)


@pytest.mark.parametrize(
    ("suffix", "layer", "height", "name"),
    [("geojson", [], "hae_m", "name"), ("kml", [], "msl_m", "Name"), ("gpx", ["waypoints"], "msl_m", "name")],
)
def test_a_file_leads_with_one_point_a_find(exports, suffix, layer, height, name):
    find = json_lines((exports / "out.jsonl").read_text(), "find")[-1]
    first, *others = read_by_gdal(exports / f"out.{suffix}", *layer or ["Finds"] * (suffix == "kml"))
    assert first["geometry"]["coordinates"] == approx([find["lon_deg"], find["lat_deg"], find[height]], abs=1e-3)
    assert first["properties"][name] == f"test-1-1 {LABEL}"
    assert f"{find['ce90_m']:.1f}"[:2] in str(first["properties"])
    assert all(other["properties"]["kind"] != "find" for other in others)


@pytest.mark.parametrize(("suffix", "layer"), [("geojson", []), ("kml", ["Searched"])])
def test_the_searched_ground_has_the_stated_area_on_both_sides_of_the_date_line(exports, suffix, layer):
    features = read_by_gdal(exports / f"out.{suffix}", *layer)
    shape = shapely.geometry.shape(next(f["geometry"] for f in features if "Polygon" in f["geometry"]["type"]))
    tiles = {m["tile"]: m for m in json_lines((exports / "out.jsonl").read_text(), "searched")}.values()
    area_m2 = sum(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(part)[0] for part in shape.geoms)
    assert area_m2 == approx(sum(tile["layers"][-1]["area_m2"] for tile in tiles), rel=0.002)
    assert shape.bounds[::2] == (-180, 180)
    assert all(part.bounds[2] - part.bounds[0] < 0.01 for part in shape.geoms)


def test_csv_has_every_result(exports):
    rows = list(csv.DictReader((exports / "out.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [row["type"] for row in rows] == [
        message["type"] for message in json_lines((exports / "out.jsonl").read_text())
    ]


def test_the_report_stands_alone_and_keeps_text_as_text(exports, page):
    page.goto((exports / "out.html").as_uri())
    shown = page.inner_text("body")
    assert all(words in shown for words in (LABEL, "no_attitude", "1, longest 3.0 s", "GGA 5.1 Hz", "Error over time"))
    assert page.locator("svg.map").count() == 2
    assert page.locator("svg.map text", has_text=LABEL).count() == 2
    assert page.locator("td b, svg b, script").count() == 0
    assert shown.index(f"test-1-1 {LABEL}") < shown.index("Searched ground") < shown.index("Error over time")
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_2d_log_and_a_run_with_no_results_give_valid_files(tmp_path):
    from tests.drivers.samples import rmc

    (tmp_path / "flat.nmea").write_text(rmc() + rmc("120001", place="4730.0100,N,01115.0000,E"))
    for window in ([], ["--start", 99]):
        command(
            "replay",
            tmp_path / "flat.nmea",
            *window,
            *(f"--out={tmp_path}/a.{s}" for s in ("csv", "geojson", "kml", "gpx", "html")),
        )
        assert (
            len(read_by_gdal(tmp_path / "a.geojson"))
            == len(read_by_gdal(tmp_path / "a.gpx", "tracks"))
            == 1 - bool(window)
        )
        assert ElementTree.parse(tmp_path / "a.kml").getroot().tag.endswith("kml")


def test_a_failed_run_keeps_the_old_export(tmp_path):
    (tmp_path / "bad.nmea").write_text("$GPGGA,no\n")
    (tmp_path / "a.kml").write_text("before")
    command("replay", tmp_path / "bad.nmea", "--out", tmp_path / "a.kml", status=1)
    assert {path.name: path.read_text() for path in tmp_path.glob("*a.kml*")} == {"a.kml": "before"}
    (tmp_path / "link.csv").symlink_to(tmp_path / "bad.nmea")
    assert "is an input" in command("replay", tmp_path / "bad.nmea", "--out", tmp_path / "link.csv", status=2).stderr


def test_cursor_on_target_over_udp_from_a_live_run(processes, tmp_path):
    tak = processes.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    tak.bind(("127.0.0.1", 0))
    tak.settimeout(30)
    vehicle = Vehicle(processes, labelled())
    process = vehicle.run(
        "--out",
        tmp_path / "out.jsonl",
        "--out",
        tmp_path / "out.kml",
        cot={"url": f"udp://127.0.0.1:{tak.getsockname()[1]}"},
    )
    vehicle.play(3)
    events = (ElementTree.fromstring(tak.recv(9999)) for _ in range(99))
    first, second = itertools.islice((event for event in events if event.get("type") == "a-u-G"), 2)
    stop(process)
    track = json_lines((tmp_path / "out.jsonl").read_text(), "track")[0]
    point = {key: float(value) for key, value in first.find("point").attrib.items()}
    sigmas = {
        "ce": (track["cov_ned_m2"][0][0] + track["cov_ned_m2"][1][1]) ** 0.5 / 2**0.5,
        "le": track["cov_ned_m2"][2][2] ** 0.5,
    }
    assert point == approx({"lat": track["lat_deg"], "lon": track["lon_deg"], "hae": track["hae_m"]} | sigmas, abs=0.02)
    assert (first.get("uid"), first.find("detail/contact").get("callsign")) == (second.get("uid"), LABEL)
    time, stale = (datetime.fromisoformat(first.get(key)).timestamp() for key in ("time", "stale"))
    assert time == approx(track["time"], abs=2e-3)
    assert stale > datetime.fromisoformat(second.get("time")).timestamp() >= time + 0.99
    assert read_by_gdal(tmp_path / "out.kml", "Fixes")


def test_cursor_on_target_over_tcp_from_a_replay(exports):
    with socket.create_server(("127.0.0.1", 0)) as server:
        command("replay", exports / "drive", "--cot", f"tcp://127.0.0.1:{server.getsockname()[1]}")
        stream = server.accept()[0].makefile("rb").read()
    events = [ElementTree.fromstring(b"<?xml" + text) for text in stream.split(b"<?xml")[1:] if b'"a-u-G"' in text]
    assert len(events) > 10
    assert events[-1].get("stale") == events[-1].get("time")


def test_the_asyncapi_document_passes_its_parser():
    script = """
        import { Parser } from "@asyncapi/parser";
        import { readFileSync } from "node:fs";
        const { document, diagnostics } = await new Parser().parse(readFileSync(0, "utf8"));
        const faults = diagnostics.filter(d => d.severity < 2).map(d => d.message);
        console.log(JSON.stringify([document?.channels().length, faults]));
    """
    done = subprocess.run(
        node(script), input=command("schema").stdout, cwd=ROOT / "tests", capture_output=True, text=True, check=True
    )
    assert json.loads(done.stdout) == [12, []]


def test_published_messages_validate_against_the_schemas(processes, broker, tmp_path):
    vehicle, subscriber = Vehicle(processes, labelled()), broker.subscriber()
    process = vehicle.run(mqtt={"url": broker.url}, terrain={"surface_hae_m": 600.0})
    until(subscriber.states)
    mark = {"type": "mark", "time": 0, "platform": "test-1", "find_id": "a", "revision": 1}
    subscriber.client.publish("fusion/v1/test-1/mark/a", json.dumps(mark))
    vehicle.send("eoir", b'{"type": "range", "range_m": 0}\n')
    vehicle.play(5)
    until(lambda: subscriber.got("searched") and (vehicle.config.parent / "test-1.finds").exists())
    command("clear", vehicle.config)
    until(lambda: all(subscriber.got(kind) for kind in schemas.PUBLISHED if kind != "candidate"))
    stop(process)
    shoot(tmp_path / "card/DJI_0001.JPG", 0, 0)
    write(tmp_path / "card/DJI_0001.txt")
    command("replay", tmp_path / "card", "--mqtt", broker.url)
    until(lambda: subscriber.got("candidate"))
    for kind in schemas.PUBLISHED:
        validator = jsonschema.Draft7Validator(json.loads(command("schema", kind).stdout))
        assert [error.message for message in subscriber.got(kind) for error in validator.iter_errors(message)] == []
        assert not validator.is_valid(subscriber.got(kind)[0] | {"time": "noon"})
    assert not jsonschema.Draft7Validator(schemas.json_schema("fix")).is_valid(
        subscriber.got("fix")[0] | {"cov_ned_m2": [[1, 2, 3]]}
    )
