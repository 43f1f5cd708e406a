import contextlib
import errno
import gzip
import os
import random
import resource
import subprocess
import sys
from pathlib import Path

import duckdb
import msgspec
import pandas as pd
import pytest
import shapely

import fusion
from fusion.config import load_config
from fusion.playback.batch_job import Job
from fusion.recording.format import Part
from fusion.recording.session import Event
from tests.parts import ENVIRONMENT, accepts, command, free_port, program, until
from tests.scenes import Scene, moving, only

KINDS = {"fixes": fusion.Fix, "tracks": fusion.Track}


def drives_in(folder, count, seconds=3):
    scenes = (
        Scene(seconds=seconds, objects=[moving(40, -25), moving(20, k)], noisy=True, seed=k) for k in range(count)
    )
    return [scene.write(folder / f"drive {k}") for k, scene in enumerate(scenes)]


def assert_same_as_replays(out, drives):
    tables = {name: pd.read_parquet(out / name) for name in (*KINDS, "finds")}
    assert all(set(table.drive) == set(map(str, drives)) for table in tables.values())
    for drive in drives:
        results = list(fusion.replay(drive))
        wanted = {name: only(kind, results) for name, kind in KINDS.items()}
        wanted["finds"] = list({find.find_id: find for find in only(fusion.Find, results)}.values())
        for name, table in tables.items():
            rows = table[table.drive == str(drive)].sort_values("seq").to_dict("records")
            for row, message in zip(rows, sorted(wanted[name], key=lambda each: each.seq), strict=True):
                plain = {k: v for k, v in msgspec.structs.asdict(message).items() if isinstance(v, float | str)}
                assert {key: row[key] for key in plain} == plain
                assert shapely.from_wkb(row["geometry"]).coords[0] == (message.lon_deg, message.lat_deg)
                assert row["cov_ed_m2"] == message.cov_ned_m2[1][2]


@pytest.mark.slow
def test_a_batch_gives_the_rows_of_single_replays_and_a_second_run_does_only_what_changed(tmp_path):
    drives, out, bad = drives_in(tmp_path, 3), tmp_path / "out", tmp_path / "bad"
    bad.mkdir()
    (bad / "fusion.toml").write_text("[nonsense]\n")
    first = command("batch", *drives, bad, "--out", out, status=1)
    assert "4/4" in first.stdout
    assert "Done 3, unchanged 0, failed 1" in first.stdout
    assert_same_as_replays(out, drives)
    report = pd.read_parquet(out / "drives").set_index("drive")
    assert "nonsense" in report.error[str(bad)]
    ((count,),) = duckdb.sql(f"SELECT count(*) FROM '{out}/fixes/*.parquet'").fetchall()
    assert count == report.fixes.sum() > 100

    (log := drives[0] / "eoir.jsonl").write_text("".join(log.read_text().splitlines(True)[:130]))
    assert "Done 1, unchanged 2, failed 0" in command("batch", *drives, "--out", out).stdout
    assert_same_as_replays(out, drives)

    before = pd.read_parquet(out / "fixes").azimuth_deg
    (tmp_path / "new.toml").write_text("[camera.eoir]\nboresight_ypr_deg = [1.3, -0.2, 0.4]\n")
    assert "Done 3," in command("batch", *drives, "--out", out, "--calibration", tmp_path / "new.toml").stdout
    assert (pd.read_parquet(out / "fixes").azimuth_deg - before).median() == pytest.approx(1.07, abs=0.1)


@pytest.mark.slow
def test_on_a_cluster_that_loses_a_worker(processes, tmp_path):
    drives, out, port = drives_in(tmp_path, 8, 8), tmp_path / "out", free_port()
    dask, local = (sys.executable, "-m", "dask"), ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0")
    processes.start(*dask, "scheduler", "--port", port, "--no-dashboard", *local)
    settings = f"tcp://127.0.0.1:{port}", "--nthreads", 1, "--no-nanny", "--no-dashboard", "--local-directory", tmp_path
    workers = [processes.start(*dask, "worker", *settings, *local) for _ in range(2)]
    until(lambda: accepts(port) and all("Registered to" in worker.output() for worker in workers))
    batch = processes.fusion("batch", *drives, "--out", out, "--scheduler", settings[0])
    until(lambda: len({path.name.split(".")[1] for path in out.glob("fixes/.*.part")}) == 2)
    workers[0].kill()
    assert batch.wait(90) == 0, batch.output()
    assert_same_as_replays(out, drives)
    assert not list(out.rglob(".*"))


def test_an_absent_scheduler_is_named(tmp_path):
    address = f"tcp://127.0.0.1:{free_port()}"
    assert address in command("batch", "replay_data", "--out", tmp_path, "--scheduler", address, status=1).stderr


def job_for(drive, out):
    for table in (*KINDS, "finds", "drives"):
        (out / table).mkdir(parents=True, exist_ok=True)
    return Job(drive, out)


def noise(size):
    return random.Random(0).randbytes(size)


def spoilt(every):
    """Of each ten lines, so many."""
    return lambda data: b"".join(
        line[:9] + b"~" + line[11:] if k % 10 >= 10 - every else line for k, line in enumerate(data.splitlines(True))
    )


def damaged_gzip(data):
    return gzip.compress(data[: len(data) // 4]) + noise(400_000)


@pytest.mark.parametrize(
    ("name", "damage", "status"),
    [
        ("eoir.jsonl", lambda data: noise(len(data)), "partial"),
        ("eoir.jsonl", lambda data: b"", "partial"),
        ("eoir.jsonl", spoilt(7), "partial"),
        ("eoir.jsonl", lambda data: data[: len(data) // 4].ljust(len(data), b"\0"), "partial"),
        ("eoir.jsonl", damaged_gzip, "partial"),
        ("gps.nmea", lambda data: data + bytes(5 * len(data)), "partial"),
        ("eoir.jsonl", spoilt(1), "done"),
        ("eoir.jsonl", lambda data: data[: len(data) // 4], "done"),
        ("eoir.jsonl", lambda data: data[:-20] + bytes(4096), "done"),
        ("eoir.jsonl", gzip.compress, "done"),
        ("gps.nmea", spoilt(4), "done"),
    ],
)
def test_a_log_that_is_mostly_unreadable_makes_a_drive_partial_and_a_few_bad_lines_do_not(
    tmp_path, name, damage, status
):
    (drive,), out = drives_in(tmp_path, 1, 2), tmp_path / "out"
    (log := drive / name).write_bytes(damage(log.read_bytes()))
    outcome = job_for(drive, out).run()
    assert (outcome.status, str(log) in outcome.error) == (status, status == "partial")
    assert list(pd.read_parquet(out / "drives").status) == [status]
    assert len(pd.read_parquet(out / "fixes")) == len(only(fusion.Fix, fusion.replay(drive)))


def test_sightings_that_cannot_be_read_make_a_drive_partial_though_its_angles_are_sound(tmp_path):
    drive = Scene(seconds=2, objects=[moving(40, -25)]).write(tmp_path / "drive")
    (log := drive / "eoir.jsonl").write_text(log.read_text().replace('"x_px"', '"x"'))
    outcome = job_for(drive, tmp_path / "out").run()
    assert outcome.status == "partial"
    assert outcome.error.startswith(f"{outcome.rejected} of {outcome.rejected} sightings could not be read")
    assert "x_px" in outcome.error


def test_a_drive_whose_sightings_are_rejected_says_why(tmp_path):
    (drive,) = drives_in(tmp_path, 1, 2)
    (log := drive / "eoir.jsonl").write_text(log.read_text().replace('"x_px"', '"x_px":9000,"x"'))
    outcome = job_for(drive, tmp_path / "out").run()
    assert outcome.status == "done"
    assert f"most sightings were rejected, {outcome.rejected} as bad_pixel" in outcome.warnings


def test_in_a_folder_of_loose_logs_one_that_is_past_recognition_counts_and_a_note_does_not(tmp_path):
    (drive,) = drives_in(tmp_path, 1, 2)
    (drive / "fusion.toml").unlink()
    (drive / "notes.txt").write_text("Fog until noon.\n")
    (log := drive / "eoir.jsonl").write_bytes(noise(9000))
    job = job_for(drive, tmp_path / "out")
    assert (job.run().status, job.run().error) == ("partial", f"{log}: nothing usable, so it was skipped")
    log.unlink()
    assert job.run().status == "done"


@pytest.mark.slow
def test_a_partial_drive_is_told_apart_on_every_run_until_its_log_is_mended(tmp_path):
    drives, out = drives_in(tmp_path, 2), tmp_path / "out"
    whole = (log := drives[0] / "eoir.jsonl").read_bytes()
    log.write_bytes(whole[: len(whole) // 3] + noise(2 * len(whole)))
    arguments, written = ("batch", *drives, "--out", out, "--workers", 1), set()
    for counts in ("Done 1, unchanged 0", "Done 0, unchanged 1"):
        said = command(*arguments, status=1).stdout
        assert said.endswith(f"{counts}, failed 0, partial 1\n")
        assert f"{drives[0]}: partial, " in said
        assert f"{log}: mostly unusable" in said
        assert_same_as_replays(out, drives)
        written.add(Job(drives[0], out).part("fixes").stat().st_mtime_ns)
    assert len(written) == 1
    log.write_bytes(whole)
    assert command(*arguments).stdout.endswith("Done 1, unchanged 1, failed 0\n")


@pytest.mark.parametrize(
    ("start", "end", "status"),
    [(0, 0, "done"), (0.4, 0.41, "done"), (0.9, 1, "done"), (0.15, 0.8, "partial"), (0.2, 1, "partial")],
)
def test_a_recording_is_partial_if_most_of_it_is_damaged(tmp_path, start, end, status):
    scene = Scene(seconds=3)
    part, data = Part(load_config(scene.write(tmp_path / "drive") / "fusion.toml"), "run", 1), bytearray()
    for number, (time, source, text) in enumerate(scene.events):
        part.add(Event(round(time * 1e9), source, text.encode()), [])
        data += part.take() if number % 10 == 9 else b""
    data += part.take(last=True)
    first, last = round(start * len(data)), round(end * len(data))
    data[first:last] = noise(last - first)
    (recording := tmp_path / "drive.mcap").write_bytes(data)
    outcome = job_for(recording, tmp_path / "out").run()
    assert (outcome.status, str(recording) in outcome.error) == (status, status == "partial")


@contextlib.contextmanager
def no_file_beyond(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("room", [0, 0.3, 0.999])
def test_a_file_that_does_not_fit_is_named_and_leaves_the_earlier_results_whole(tmp_path, room):
    (drive,), out = drives_in(tmp_path, 1, 2), tmp_path / "out"
    (job := job_for(drive, out)).run()
    before = files_in(out)
    (config := drive / "fusion.toml").write_text(config.read_text() + "# changed\n")
    with no_file_beyond(int(room * max(map(len, before.values())))):
        outcome = job.run()
    assert outcome.status == "unwritten"
    assert outcome.error in [f"{path}: File too large" for path in before]
    assert files_in(out) == before
    assert job.run().status == "done"
    assert_same_as_replays(out, [drive])


@pytest.mark.parametrize("sound", [True, False])
def test_a_drives_row_that_does_not_fit_is_named_and_nothing_is_left(tmp_path, monkeypatch, sound):
    def full_at_the_row(descriptor):
        if any(os.path.samestat(path.stat(), os.fstat(descriptor)) for path in (out / "drives").iterdir()):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (drive,), out = drives_in(tmp_path, 1, 2), tmp_path / "out"
    job = job_for(drive if sound else tmp_path / "absent", out)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_at_the_row)
        assert job.run().error == f"{job.part('drives')}: No space left on device"
    assert not files_in(out)
    assert job.run().status == ("done" if sound else "failed")


@pytest.mark.slow
def test_a_disk_that_is_full_at_the_start_or_fills_up_is_named_and_a_later_run_does_the_rest(tmp_path):
    alone = program("unshare"), "--map-root-user", "--mount"
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run([*alone, "mount", "-t", "tmpfs", "small", disk], capture_output=True).returncode:
        pytest.skip("this system lets no process mount a small disk of its own")
    drives = drives_in(tmp_path, 2)
    job_for(drives[0], tmp_path / "one").run()
    one = sum(-(-len(data) // 4096) * 4096 for data in files_in(tmp_path / "one").values())
    script = f"""
        run() {{ name=$1; "$0" -m fusion batch drive* --out disk/out --workers 1 >$name.out 2>$name.err
                 echo $? >>$name.out; cp -r disk/out $name; }}
        mount -t tmpfs -o size={one + 16_384} small disk
        cat /dev/zero >disk/filler
        DASK_TEMPORARY_DIRECTORY=$PWD/disk run start
        rm disk/filler; run midway
        mount -o remount,size=10m disk; run later
    """
    subprocess.run([*alone, "bash", "-c", script, sys.executable], cwd=tmp_path, env=ENVIRONMENT, timeout=200)
    said = {path.name: path.read_text() for path in (*tmp_path.glob("*.out"), *tmp_path.glob("*.err"))}
    assert said["start.out"] == "1\n"
    assert said["start.err"].startswith(f"fusion: {disk}: No space left on device")
    assert said["midway.out"].endswith("Done 1, unchanged 0, failed 1\n1\n")
    assert said["midway.err"].startswith(f"fusion: {disk}/out/")
    assert "No space left on device" in said["midway.err"]
    assert not any("Traceback" in text for text in said.values())
    assert len(files_in(tmp_path / "midway")) == 4
    assert_same_as_replays(tmp_path / "midway", list(map(Path, pd.read_parquet(tmp_path / "midway/drives").drive)))
    assert said["later.out"].endswith("Done 1, unchanged 1, failed 0\n0\n")
    assert_same_as_replays(tmp_path / "later", drives)
