"""A search through restarts."""

import asyncio
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fusion
from drivers.links.supervisor import Supervisor
from fusion.config.files import config_from_table
from fusion.live.journal import Journal, read_journal
from tests.parts import ROOT, Vehicle, command, json_lines, stop, until
from tests.scenes import Scene

RELEASED = ROOT / "tests/fixtures/search-v1.finds"
GROUND = {"surface_hae_m": 600.0}


def kept(path):
    entries = [each for each in read_journal(path)[0] if isinstance(each, fusion.Find | fusion.Searched)]
    return sorted(entries, key=lambda each: isinstance(each, fusion.Searched))


def retained(broker):
    late = broker.subscriber()
    until(lambda: late.got("health"))
    return {kind: late.got(kind) for kind in ("find", "searched")}


@pytest.mark.slow
def test_finds_outlast_a_kill_replay_to_the_bit_and_can_be_cleared(processes, broker, tmp_path):
    vehicle, saved = Vehicle(processes, Scene(seconds=14, named=False)), tmp_path / "test-1.finds"
    process = vehicle.run(terrain=GROUND)
    vehicle.play(5, speed=10)
    until(lambda: saved.exists() and len(kept(saved)) == 2)
    process.kill()
    process.wait()
    outputs = "--out", tmp_path / "out.jsonl", "--record", tmp_path / "drive.mcap"
    process, subscriber = vehicle.run(*outputs, terrain=GROUND, mqtt={"url": broker.url}), broker.subscriber()
    vehicle.play(9, speed=10)
    until(lambda: [find for find in subscriber.got("find") if find["state"] == "in_view"])
    assert {(find["find_id"], find["number"]) for find in subscriber.got("find")} == {(kept(saved)[0].find_id, 1)}

    async def first_find():
        return await anext(fusion.subscribe_finds(broker.url, platform="test-1"))

    assert asyncio.run(first_find()).number == 1
    assert retained(broker)["searched"]
    command("clear", vehicle.config)
    until(lambda: "a new search begins" in process.output())
    until(lambda: retained(broker) == {"find": [], "searched": []})
    stop(process)
    assert (kept(saved), len(kept(tmp_path / "test-1.finds.previous"))) == ([], 2)
    live = (tmp_path / "out.jsonl").read_text()
    assert command("replay", tmp_path / "drive.mcap", "--out", "-").stdout == live
    assert len(json_lines(live, "removed")) == 2


def test_version_1_opens_whole():
    """Made by the demo's search. It must never be made again: it stands for what users have stored."""
    saved, bad = read_journal(RELEASED)
    again = fusion.Engine(config_from_table({}, "none")).restore(saved)
    assert (bad, len(again)) == (0, len(saved))
    assert [find.name for find in again if isinstance(find, fusion.Find) and find.verdict] == ["Red jacket"]


@settings(max_examples=40)
@given(st.integers(0, 9000), st.binary(max_size=8), st.booleans())
def test_damage_costs_only_its_own_lines(tmp_path_factory, at, noise, cut):
    data, path = RELEASED.read_bytes(), tmp_path_factory.getbasetemp() / "damaged.finds"
    at %= len(data)
    path.write_bytes(data[:at] + noise + (b"" if cut else data[at + len(noise) :]))
    saved = Journal(path, lambda: None).saved
    assert len(saved) >= data[: at if cut else None].count(b"\n") - 3
    assert len(fusion.Engine(config_from_table({}, "none")).restore(saved)) >= len(saved) - 1


@pytest.mark.parametrize("name", ["later", "a folder"])
def test_a_file_that_cannot_be_used_is_left_alone_and_named(name, tmp_path):
    path = tmp_path / "a.finds"
    if name == "later":
        path.write_bytes(RELEASED.read_bytes().replace(b'"format_version":1', b'"format_version":3'))
        shutil.copy(path, tmp_path / "before")
    else:
        path.mkdir()

    async def run():
        journal = Journal(path, lambda: None)
        async with journal.running(Supervisor()):
            journal.put(read_journal(RELEASED)[0])
        return journal.fault

    assert "will not survive a restart" in asyncio.run(run())
    assert path.is_dir() or path.read_bytes() == (tmp_path / "before").read_bytes()


def test_a_saved_search_that_is_empty_is_not_passed_over_in_silence(tmp_path, caplog):
    (path := tmp_path / "a.finds").touch()
    assert (kept(path), "a.finds is empty" in caplog.text) == ([], True)
