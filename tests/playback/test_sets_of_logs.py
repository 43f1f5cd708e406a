"""Several drives, rotated files, odd names and wild times."""

import json
import random

import pytest

import fusion
from fusion import Fix, Platform
from tests.bench import T0, Bench
from tests.parts import command
from tests.scenes import Scene, only, toml

FILES = {"gps": "gps.nmea", "ans": "ans.jsonl", "eoir": "eoir.jsonl"}


def places(results):
    return [(fix.time, fix.lat_deg, fix.lon_deg, fix.ce90_m) for fix in only(Fix, results)]


@pytest.mark.parametrize("with_config", [False, True])
def test_several_drives_are_replayed_in_turn(tmp_path, with_config):
    drives = [Scene(seconds=3, start=T0 - 500 * n).write(tmp_path / str(n)) for n in range(2)]
    config = drives[0] / "fusion.toml" if with_config else None
    assert places(fusion.replay(*drives, config=config)) == [p for d in drives for p in places(fusion.replay(d))]


@pytest.mark.parametrize("cut", ["between lines", "anywhere"])
def test_a_drive_in_eleven_files_a_source_gives_the_same_fixes(tmp_path, cut):
    scene = Scene(seconds=11, noisy=True, camera_clock_s=-0.2)
    config, patterns = scene.config(), scene.config(**{k: name.replace(".", "-*.") for k, name in FILES.items()})
    config["source.eoir"]["time_offset_s"] = patterns["source.eoir"]["time_offset_s"] = 0.2
    whole, parts = places(scene.replay(tmp_path / "whole", config)), tmp_path / "parts"
    parts.mkdir()
    for name in FILES.values():
        data = (tmp_path / "whole" / name).read_bytes()
        pieces = data.splitlines(keepends=True) if cut == "between lines" else [bytes([byte]) for byte in data]
        for n in range(11):  # numbered as logrotate does, the newest first
            piece = b"".join(pieces[n * len(pieces) // 11 : (n + 1) * len(pieces) // 11])
            (parts / name.replace(".", f"-{10 - n}.")).write_bytes(piece)
    assert len(whole) == 100
    assert places(fusion.replay(parts, config=tmp_path / "whole/fusion.toml")) == whole
    (parts / "fusion.toml").write_text(toml(patterns))
    assert places(fusion.replay(parts)) == whole


def test_numbered_files_that_ran_side_by_side_stay_two_devices(tmp_path):
    text = (Scene(seconds=5).write(tmp_path / "drive") / "gps.nmea").read_text()
    for name in ("gps1.nmea", "gps2.nmea", "a+b#c.nmea", "x" * 100 + ".nmea"):
        (tmp_path / name).write_text(text)
    assert command("replay", tmp_path).stdout.count("(nmea): 26") == 4


def steady(seconds, hz=5):
    kinds = {
        "position": dict(lat_deg=47, lon_deg=11, hae_m=900),
        "attitude": dict(yaw_deg=0, pitch_deg=0, roll_deg=0),
        "gimbal": dict(az_deg=0, el_deg=-30),
        "range": dict(range_m=300),
    }
    rates = {"attitude": 50, "range": 0.2}
    return {
        kind: [
            dict(type=kind, time=T0 + n / rates.get(kind, hz), **row) for n in range(int(seconds * rates.get(kind, hz)))
        ]
        for kind, row in kinds.items()
    }


def written(folder, logs):
    for name, rows in logs.items():
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return list(fusion.replay(folder))


@pytest.mark.parametrize(("at_s", "shift_s"), [(101, 3600), (451, 120), (451, -300), (0, 3600)])
def test_a_stretch_with_a_wild_clock_costs_only_itself(tmp_path, at_s, shift_s):
    logs = steady(700, hz=1)
    for row in logs["attitude"][50 * at_s : 50 * (at_s + 20)]:
        row["time"], row["yaw_deg"] = row["time"] + shift_s + 0.01, 90
    fixes = only(Fix, written(tmp_path, logs))
    assert (len(fixes), {fix.azimuth_deg for fix in fixes}) == (136, {0})


@pytest.mark.parametrize("at", [0, 7, -1])
def test_one_position_from_1970_is_dropped_and_named(tmp_path, at, caplog):
    logs = steady(3)
    logs["position"][at]["time"] = 12.5
    assert [p.time >= T0 for p in only(Platform, written(tmp_path, logs))] == [True] * 14
    assert "a position is dated 1970-01-01" in caplog.text


def test_live_too_a_position_from_1970_is_not_published():
    bench = Bench()
    for time in (0, 0.2, 5 - T0, 0.6):
        bench.position(time, at=max(time, 0))
    bench.wait()
    assert [p.time >= T0 for p in bench.of(Platform)] == [True] * 3


def test_real_gaps_and_shuffled_lines_are_not_wild(tmp_path):
    rows = [row for row in steady(900, hz=1)["position"] if not 100 < row["time"] - T0 < 200]
    assert len(written(tmp_path, {"gps": rows})) == 801
    random.Random(1).shuffle(rows)
    assert len(written(tmp_path, {"gps": rows})) == 801


def test_times_that_cannot_meet_get_a_message(tmp_path):
    logs = steady(6)
    logs["range"][0]["time"] = 1.5
    written(tmp_path, logs)
    said = command("replay", *tmp_path.glob("*.jsonl"), "--start", 500).stderr
    assert "as from a video's start" in said
    assert "--start and --end leave nothing: the log runs from 2026-03-14" in said
