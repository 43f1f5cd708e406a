"""The calibration on disk, and through a real restart."""

import asyncio
import codecs
import logging

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from drivers.links.supervisor import Supervisor
from fusion.config.files import config_from_table
from fusion.exports.summary import Summary
from fusion.live import calibration_file
from fusion.live.calibration_file import CalibrationFile, read_calibration
from fusion.live.vehicle import Live
from tests.flights import GROUND, flight
from tests.parts import ROOT, Vehicle, command, json_lines, stop, until
from tests.restarts import run
from tests.scenes import circling

RELEASED = ROOT / "tests/fixtures/calibration-v1.jsonl"


def test_version_1_opens_and_is_taken_up():
    """Made by the first flight of seed 0. It must never be made again: it stands for what users have stored."""
    learned = read_calibration(RELEASED)
    engine = run(flight(0, start=learned.moment.time + 300, seconds=3), learned)[1]
    assert engine.adjustment().corrections["heading_deg"].sigma < 1


@settings(max_examples=300, derandomize=True)
@given(st.integers(0, 9000), st.binary(max_size=8) | st.sampled_from([b"0", b"7", b"-", b"\n"]), st.booleans())
def test_damage_gives_a_warning_and_a_fresh_start(tmp_path_factory, at, noise, cut):
    data, path, warnings = RELEASED.read_bytes(), tmp_path_factory.getbasetemp() / "damaged.calibration", []
    at %= len(data)
    path.write_bytes(data[:at] + noise + (b"" if cut else data[at + len(noise) :]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(logging.getLogger("fusion"), "warning", lambda text, *values: warnings.append(text % values))
        saved = CalibrationFile(path, lambda: None).saved
    assert saved in (None, read_calibration(RELEASED))
    assert [str(path) in text for text in warnings] == [True] * (saved is None)


def test_a_copy_from_windows_opens(tmp_path):
    (tmp_path / "copy").write_bytes(codecs.BOM_UTF8 + RELEASED.read_bytes().replace(b"\n", b"\r\n"))
    assert read_calibration(tmp_path / "copy") == read_calibration(RELEASED)


def test_a_later_releases_file_is_left_alone(tmp_path):
    later = RELEASED.read_bytes().replace(b'"format_version":1', b'"format_version":2')
    (path := tmp_path / "a.calibration").write_bytes(later)

    async def save():
        file = CalibrationFile(path, lambda: read_calibration(RELEASED))
        async with file.running(Supervisor()):
            assert "later release" in file.fault

    asyncio.run(save())
    assert path.read_bytes() == later


def live(tmp_path, **sections):
    vehicle = Live(config_from_table(sections, "a test"), asyncio.Event(), Summary(), journal=tmp_path / "a")
    vehicle.session.engine.learned = lambda: read_calibration(RELEASED)
    return vehicle


def test_a_full_disk_is_a_fault_in_health_until_there_is_room(tmp_path, monkeypatch):
    monkeypatch.setattr(calibration_file, "_SAVE_S", 0.01)
    (draft := tmp_path / "a.calibration.part").symlink_to("/dev/full")

    async def faults_become(vehicle, wanted):
        async with asyncio.timeout(20):
            while any("No space" in fault for fault in vehicle.health().faults) != wanted:
                await asyncio.sleep(0.01)

    async def go():
        running = asyncio.create_task((vehicle := live(tmp_path)).run())
        await faults_become(vehicle, True)
        draft.unlink()
        await faults_become(vehicle, False)
        vehicle.stop.set()
        await running

    asyncio.run(go())
    assert read_calibration(tmp_path / "a.calibration") == read_calibration(RELEASED)


@pytest.mark.parametrize("enabled", [True, False])
def test_it_is_saved_at_exit_unless_the_adjustment_is_off(enabled, tmp_path):
    async def go():
        (vehicle := live(tmp_path, adjustment={"enabled": enabled})).stop.set()
        await vehicle.run()

    asyncio.run(go())
    assert (tmp_path / "a.calibration").exists() == enabled


@pytest.mark.slow
def test_it_outlasts_a_kill_and_a_clear_and_replays_to_the_bit(processes, broker, tmp_path):
    scene = flight(0, seconds=44, ranged=lambda frame: True, frame_hz=5, path=circling(100, 25, 70), fov_deg=(80, 50))
    vehicle, saved = Vehicle(processes, scene), tmp_path / "test-1.finds.calibration"
    process = vehicle.run(**GROUND)
    vehicle.play(26, speed=5)
    until(saved.exists)
    process.kill()
    process.wait()
    command("clear", vehicle.config)
    vehicle.play(36, speed=1000, without=("gps", "ans", "eoir"))
    record = {"path": "drive.mcap", "file_mb": 0.02}
    process = vehicle.run("--out", tmp_path / "out.jsonl", mqtt={"url": broker.url}, record=record, **GROUND)
    subscriber = broker.subscriber()
    vehicle.play(38, without=("eoir",))
    until(lambda: [h for h in subscriber.got("health") if h["adjustment"]["corrections"]["heading_deg"]["sigma"] < 1.2])
    heading = subscriber.got("health")[-1]["adjustment"]["corrections"]["heading_deg"]
    assert heading["value"] == approx(scene.actual["heading_deg"], abs=3 * heading["sigma"])
    vehicle.play(44)
    stop(process)
    assert process.output().count("calibration is taken up") == 1
    assert "a new search begins" in process.output()
    assert (tmp_path / "drive.0002.mcap").exists()
    out = (tmp_path / "out.jsonl").read_text()
    assert json_lines(out, "fix")
    assert command("replay", tmp_path / "drive.mcap", "--out", "-").stdout == out
