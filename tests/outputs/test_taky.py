"""What a client that joins later gets from the taky server, which keeps markers and ignores deletions."""

import asyncio
import time

import pytest
from msgspec.structs import replace

from drivers.links.supervisor import Supervisor
from fusion import Find, Track
from fusion.config.schema import Cot
from fusion.exports.cot import CotSender
from fusion.results import Removed
from tests.parts import command, stop, until
from tests.radio import Radio
from tests.scenes import Scene, only
from tests.search.test_live import Crew, mark, start_fleet, wait_for
from tests.taky import Taky, seconds_left

pytestmark = pytest.mark.slow


@pytest.fixture
def taky(processes):
    return Taky(processes).start()


@pytest.fixture
def finds(tmp_path):
    """The sensors have been silent for an hour, so their time is long past by taky's clock."""
    find = only(Find, Scene(seconds=2, start=round(time.time()) - 3600.0).replay(tmp_path / "drive"))[-1]
    return [replace(find, find_id=f"f{k}", callsign=f"A{k}") for k in range(5)]


def play(url, steps):
    """Each step is what is put, and then what to wait for."""

    async def run():
        sender = CotSender(Cot(url=url))
        async with sender.running(Supervisor()):
            await asyncio.wait_for(sender.opened.wait(), 30)
            for results, condition in steps:
                for result in results:
                    sender.put(result)
                await asyncio.to_thread(until, condition)

    asyncio.run(run())


def test_dismissed_merged_and_removed_finds_go_and_an_undone_dismissal_comes_back(taky, finds):
    def steps():
        yield finds, lambda: len(taky.callsigns()) == 5
        gone = [replace(finds[k], verdict="dismissed") for k in (1, 2)] + [replace(finds[3], state="merged")]
        gone.append(Removed(time=finds[4].time, platform=finds[4].platform, kind="find", key="f4"))
        yield gone, lambda: taky.callsigns() == ["A0"]
        yield [finds[1]], lambda: len(taky.kept()) == 2

    play(taky.url, steps())
    assert taky.callsigns() == ["A0", "A1"]
    assert all(seconds_left(marker) > 6 * 86_400 for marker in taky.kept())


def test_a_withdrawal_that_a_dying_link_swallowed_is_sent_again(processes, taky, finds):
    def steps():
        yield finds[:3], lambda: len(taky.callsigns()) == 3
        radio.down, later = True, time.monotonic() + 0.5
        yield [replace(finds[1], verdict="dismissed")], lambda: time.monotonic() > later
        assert len(taky.callsigns()) == 3
        radio.come_back()
        yield [], lambda: taky.callsigns() == ["A0", "A2"]

    radio = Radio(processes, taky.port, 1e9)
    play(radio.url.replace("mqtt", "tcp"), steps())


def test_a_server_that_restarts_gets_the_finds_as_they_now_are(taky, finds):
    def steps():
        yield [*finds[:3], replace(finds[1], verdict="dismissed")], lambda: taky.callsigns() == ["A0", "A2"]
        taky.kill()
        yield [replace(finds[2], verdict="dismissed"), finds[1]], taky.start
        yield [], lambda: taky.callsigns() == ["A0", "A1"]

    play(taky.url, steps())


def test_a_server_whose_clock_is_ahead_keeps_a_withdrawn_marker_for_minutes_at_most(taky, finds, monkeypatch):
    monkeypatch.setattr("fusion.exports.cot.time", type("Slow", (), {"time": lambda: time.time() - 120}))
    dismissed = [replace(finds[0], verdict="dismissed")]
    play(taky.url, [(finds[:1], taky.kept), (dismissed, lambda: seconds_left(taky.kept()[0]) < 600)])


def test_what_a_vehicle_dismissed_or_cleared_out_of_range_goes_after_its_restart(processes, broker, taky):
    radio = Radio(processes, taky.port, 1e9)
    crew = Crew(processes, "a", mqtt={"url": broker.url}, cot={"url": radio.url.replace("mqtt", "tcp")}).start()
    other = Crew(processes, "b", cot={"url": taky.url}).start()
    for each, north_m in ((crew, 0), (crew, 100), (other, 200)):
        each.click(north_m)
    until(lambda: taky.callsigns() == ["A1", "A2", "B1"])
    other.kill()
    other.saved.unlink()
    other.start()  # it no longer knows B1, which must not cost TAK its marker

    def restart(before):
        stop(crew.process)
        assert taky.callsigns() == before
        radio.come_back()
        crew.start()

    radio.down = True
    mark(broker, wait_for(broker, "a", "A1", "A2")["A1"], verdict="dismissed")
    until(lambda: "dismissed" in crew.saved.read_text())
    restart(["A1", "A2", "B1"])
    until(lambda: taky.callsigns() == ["A2", "B1"])

    radio.down = True
    command("clear", crew.config)
    wait_for(broker, "a")
    restart(["A2", "B1"])
    until(lambda: taky.callsigns() == ["B1"])


def test_what_the_fleet_cleared_out_of_range_goes_after_its_restart(processes, broker, taky):
    crew = Crew(processes, "a", mqtt={"url": broker.url}).start()
    fleet = processes.fusion("fleet", broker.url, "--cot", taky.url, cwd=processes.folder)
    crew.click(0)
    until(lambda: taky.callsigns() == ["A1"])
    stop(fleet)
    fleet = start_fleet(processes, broker)
    command("clear", processes.folder / "fleet.finds")
    for platform in ("a", "fleet"):
        wait_for(broker, platform)
    stop(fleet)
    assert taky.callsigns() == ["A1"]
    processes.fusion("fleet", broker.url, "--cot", taky.url, cwd=processes.folder)
    until(lambda: not taky.callsigns())


def test_a_dismissed_track_goes_and_a_camera_with_no_terrain_has_a_cone(taky, tmp_path):
    results = Scene(seconds=3, start=round(time.time()) + 60.0).replay(tmp_path / "drive")
    track = [each for each in only(Track, results) if each.believed][-1]
    rock, before = replace(only(Find, results)[0], verdict="dismissed"), results[: results.index(track)]

    def steps():
        yield before, lambda: taky.kept("a-u-G") and taky.kept("a-f-G") and taky.callsigns()
        yield [rock, track], lambda: "withdrawn" in taky.kept()[0].find("detail/contact").get("callsign")

    play(taky.url, steps())
    (last,), (vehicle,) = (
        taky.kept("a-u-G"),
        taky.kept("a-f-G"),
    )  # its time is still to come, so taky has not dropped it
    assert last.get("stale") == last.get("time")
    assert vehicle.find("detail/sensor").get("range") == "100"
