import asyncio
import errno
import itertools
import json
import os
import random
import time
import tomllib
from collections import Counter

import jsonschema
import pytest
from mcap.reader import make_reader
from mcap.writer import Writer

import fusion
from drivers.links.supervisor import Supervisor
from fusion import Fix
from fusion.config.files import config_from_table
from fusion.config.schema import Config, Record
from fusion.recording import recorder
from fusion.recording.format import Part, _schemas
from fusion.recording.session import Event
from tests.parts import ROOT, Vehicle, command, json_lines, stop, until
from tests.scenes import Scene, only, toml

RELEASED = ROOT / "tests/fixtures"


def replayed(*arguments):
    return command("replay", *arguments, "--out", "-").stdout


@pytest.mark.slow
def test_a_rotated_recording_replays_to_the_bit_with_late_and_extrapolated_messages(processes, tmp_path):
    scene, rng = Scene(seconds=10, noisy=True, named=False, clutter=1, correlation_s=60.0), random.Random(0)
    scene.events = sorted(
        (t + rng.choice([0] * 8 + [0.3, 1.4]) * (source == "eoir"), source, text) for t, source, text in scene.events
    )
    vehicle = Vehicle(processes, scene)
    record = {"path": "logs/drive.mcap", "file_mb": 0.05}
    process = vehicle.run("--out", tmp_path / "out.jsonl", record=record, timing={"wait_s": 0.02})
    vehicle.play(4, speed=2)
    vehicle.send("ans", b"\xff not json")
    vehicle.camera.close()
    vehicle.accept()
    vehicle.play(12, speed=2)
    stop(process)
    live, parts = (tmp_path / "out.jsonl").read_text(), sorted((tmp_path / "logs").iterdir())
    times = [fix["time"] for fix in json_lines(live, "fix")]
    assert len(parts) > 1
    assert times != sorted(times)
    assert max(fix["le90_m"] for fix in json_lines(live, "fix")) > 1.003 * min(
        fix["le90_m"] for fix in json_lines(live, "fix")
    )
    assert replayed(tmp_path / "logs/drive.mcap") == replayed(tmp_path / "logs") == replayed(*parts) == live


def test_version_1_opens_whole():
    """Made by the simulator through `fusion run`. It must never be made again: it stands for what users have stored."""
    with (RELEASED / "recording-v1.mcap").open("rb") as file:
        stored = [
            json.loads(m.data) for _, _, m in make_reader(file).iter_messages("/fusion/fix", log_time_order=False)
        ]
    fixes = only(Fix, fusion.replay(RELEASED / "recording-v1.mcap"))
    assert len(fixes) == len(stored) > 50
    for fix, then in zip(fixes, stored, strict=True):
        assert (fix.time, fix.lat_deg, fix.lon_deg, fix.id) == pytest.approx(
            (then["time"], then["lat_deg"], then["lon_deg"], then["id"]), abs=1e-8
        )


def test_any_mcap_reader_gets_raw_bytes_results_and_foxgloves_fixes():
    topics = Counter()
    with (RELEASED / "recording-v1.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        assert next(reader.iter_metadata()).metadata["format_version"] == "1"
        for schema, channel, message in reader.iter_messages():
            topics[channel.topic, schema and schema.name] += 1
            if schema and topics[channel.topic, schema.name] < 5:
                jsonschema.validate(json.loads(message.data), json.loads(schema.data))
    assert topics["/foxglove/fix", "foxglove.LocationFix"] == topics["/fusion/fix", "fusion.Fix"] > 0
    assert topics["/raw/gps", None] > 0


@pytest.mark.slow
def test_a_new_calibration_a_window_and_a_pace(tmp_path):
    path, config = RELEASED / "recording-v1.mcap", fusion.load_config(ROOT / "replay_data/circling")
    whole = json_lines(replayed(path))
    text = (ROOT / "replay_data/circling/fusion.toml").read_text()
    (tmp_path / "new.toml").write_text(text.replace("mount_m =", "boresight_ypr_deg = [0, 1, 0]\nmount_m ="))
    old, new = (
        next(m for m in whole if m["type"] == "fix"),
        json_lines(replayed(path, "--config", tmp_path / "new.toml"), "fix")[0],
    )
    assert new["elevation_deg"] - old["elevation_deg"] == pytest.approx(1, abs=0.02)
    assert (new["run_id"] != old["run_id"], new["platform"]) == (True, config.platform.id)
    start = whole[0]["time"]
    assert json_lines(replayed(path, "--start", 1, "--end", start + 2)) == [
        m for m in whole if start + 1 <= m["time"] <= start + 2
    ]
    began = time.monotonic()
    assert json_lines(replayed(path, "--speed", 2)) == whole
    assert time.monotonic() - began > (whole[-1]["time"] - start) / 2


def test_a_recording_can_be_published(broker):
    subscriber = broker.subscriber()
    fixes = json_lines(replayed(RELEASED / "recording-v1.mcap", "--mqtt", broker.url), "fix")
    until(lambda: subscriber.got("fix") == fixes)


@pytest.mark.slow
def test_power_loss_costs_at_most_the_last_second_and_a_restart_adds_to_the_series(processes, tmp_path):
    vehicle, path = Vehicle(processes, Scene()), tmp_path / "drive.mcap"
    process = vehicle.run("--record", path)
    first = vehicle.play(3)
    time.sleep(1.0)
    process.kill()
    process.wait()
    assert len(json_lines(replayed(path), "fix")) >= first - 2  # the last two wait for the next GPS epoch
    process = vehicle.run("--record", path)
    vehicle.play(5)
    stop(process)
    runs = Counter(fix["run_id"] for fix in json_lines(replayed(path), "fix"))
    assert (len(runs), (tmp_path / "drive.0002.mcap").exists()) == (2, True)


def test_a_file_cut_anywhere_replays_up_to_the_cut(tmp_path, caplog):
    data, counts = (RELEASED / "recording-v1.mcap").read_bytes(), []
    whole = only(Fix, fusion.replay(RELEASED / "recording-v1.mcap"))
    for cut in range(2000, len(data), len(data) // 12):
        (tmp_path / "cut.mcap").write_bytes(data[:cut] + bytes(cut % 2 * 4096))  # a file system may leave zeros
        fixes = only(Fix, fusion.replay(tmp_path / "cut.mcap"))
        assert fixes[:-9] == whole[: len(fixes)][:-9]
        counts.append(len(fixes))
    assert counts == sorted(counts)
    assert len(set(counts)) > 5
    assert "cut off or damaged" in caplog.text


@pytest.mark.parametrize(
    ("metadata", "words"),
    [({"format_version": "99", "run_id": "", "part": "1"}, "from a later release"), (None, "did not record")],
)
def test_other_mcap_files_are_named(metadata, words, tmp_path):
    writer = Writer(str(tmp_path / "other.mcap"))
    writer.start()
    if metadata:
        writer.add_metadata("eoir-fusion", metadata)
    writer.add_message(writer.register_channel("/camera", "json", 0), 1, b"{}", 1)
    writer.finish()
    assert words in command("replay", tmp_path / "other.mcap", status=1).stderr


async def feed(record, count):
    writing = recorder.Recorder(record, Config(), "run")
    async with writing.running(Supervisor()):
        for index in range(count):
            writing.add(Event(index, "gps", os.urandom(20_000)), [])
            await asyncio.sleep(0.01)
    return writing


def test_the_disk_cap_deletes_only_our_own_oldest_files(tmp_path):
    (tmp_path / "drive.mcap").write_text("somebody else's")
    asyncio.run(feed(Record(path=str(tmp_path / "drive.mcap"), file_mb=0.2, total_mb=1), 150))
    names = sorted(path.name for path in tmp_path.iterdir())
    assert names[-1] == "drive.mcap"
    assert names[0] > "drive.0003.mcap"
    assert 0.5e6 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 1e6


def test_recording_pauses_on_a_full_disk_and_resumes(tmp_path, monkeypatch, caplog):
    calls, real = iter(range(1000)), os.fsync

    def fsync(descriptor):
        if next(calls) == 1:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(recorder, "_RETRY_S", 0.2)
    writing = asyncio.run(feed(Record(path=str(tmp_path / "drive.mcap")), 150))
    assert "No space left on device; the pipeline goes on" in caplog.text
    assert (writing.fault, writing.lost > 0, len(list(tmp_path.iterdir()))) == (None, True, 2)


def test_the_pipeline_goes_on_when_the_recording_cannot_grow(processes, broker, tmp_path):
    import resource

    vehicle, subscriber = Vehicle(processes, Scene()), broker.subscriber()
    process = vehicle.run("--record", tmp_path / "drive.mcap", mqtt={"url": broker.url})
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (30_000, 30_000))
    sent = vehicle.play(8)
    until(lambda: len(subscriber.got("fix")) == sent)
    until(
        lambda: any("recording is paused" in fault for health in subscriber.got("health") for fault in health["faults"])
    )
    stop(process)


def test_a_series_replays_by_its_name_after_its_first_file_is_gone(tmp_path):
    (tmp_path / "drive.0007.mcap").write_bytes((RELEASED / "recording-v1.mcap").read_bytes())
    assert replayed(tmp_path / "drive.mcap") == replayed(RELEASED / "recording-v1.mcap")


def test_a_new_configs_source_that_was_not_recorded_is_named(tmp_path):
    text = (ROOT / "replay_data/circling/fusion.toml").read_text()
    (tmp_path / "new.toml").write_text(text.replace("source.eoir", "source.turret"))
    done = command("replay", RELEASED / "recording-v1.mcap", "--config", tmp_path / "new.toml")
    assert "source.turret is not used" in done.stderr


def test_a_missing_log_is_not_taken_for_a_series(tmp_path):
    (tmp_path / "gps.0002.nmea").touch()
    assert "no such file" in command("replay", tmp_path / "gps.nmea", status=2).stderr


@pytest.mark.parametrize("chunk", [0, 2])
def test_a_bad_chunk_costs_only_itself(tmp_path, caplog, chunk):
    scene = Scene(seconds=12)
    config = config_from_table(
        tomllib.loads(toml(scene.config(**dict.fromkeys(("gps", "ans", "eoir"), "tcp://127.0.0.1:1")))), ""
    )
    part, pieces = Part(config, "run", 1), []
    for _, events in itertools.groupby(scene.events, lambda event: (event[0] - scene.start) // 2):
        for moment, source, text in events:
            part.add(Event(round(moment * 1e9), source, text.encode()), [])
        pieces.append(bytearray(part.take()))
    middle = pieces[chunk].find(b"zstd") + 500
    pieces[chunk][middle : middle + 50] = bytes(50)
    (tmp_path / "a.mcap").write_bytes(b"".join(pieces))  # never closed, so it has no summary
    seconds = {int(fix.time - scene.start) for fix in only(Fix, fusion.replay(tmp_path / "a.mcap"))}
    assert seconds == set(range(12)) - {2 * chunk, 2 * chunk + 1}
    assert "it goes on at byte" in caplog.text


def test_every_property_of_the_schemas_has_a_type_that_foxglove_reads():
    def check(schema):
        assert schema["type"] in ("object", "array", "string", "number", "integer", "boolean")
        assert schema.get("items", {}).get("type") != "array"
        for part in (*schema.get("properties", {}).values(), *filter(None, [schema.get("items")])):
            check(part)

    for text in _schemas().values():
        check(json.loads(text))
    assert "lat_deg" in json.loads(_schemas()["fusion.Fix"])["properties"]
