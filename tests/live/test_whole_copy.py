"""A viewer gets the whole search from a broker with limits, or says what it lacks."""

import asyncio
import random
import signal
import subprocess
import time

import msgspec
import pytest
from msgspec.structs import replace

from fusion.mqtt.holdings import Holdings
from fusion.mqtt.index import Indexer
from fusion.results import Mark, Removed
from tests.brokers import (
    Relay,
    Viewer,
    finds,
    first_verdict,
    leave,
    leave_unindexed,
    like_rabbitmq,
    publishing,
    run,
    stock,
    waiting,
)
from tests.outputs.test_map import address
from tests.parts import ROOT, command, json_lines, stop, until
from tests.search.test_live import Crew, wait_for

slow = pytest.mark.slow
ONLY_BY_NAME = "the broker shows a stopped vehicle only to those who name it, so one may be missing"


@slow
def test_late_viewers_of_a_stock_mosquitto_get_all_of_a_vehicle_that_is_off(processes):
    broker = stock(processes)
    leave(broker.url, finds(1500))
    leave(broker.url, finds(3, "b"))
    watch = processes.fusion("watch", broker.url)
    assert first_verdict(broker.url) == ([], 1503)
    assert first_verdict(broker.url, platform="a") == ([], 1500)
    until(lambda: watch.output().count(" find ") == 1503)
    assert watch.output().count("a is offline") == 1


@slow
def test_and_of_one_whose_release_has_no_index(processes):
    leave_unindexed(broker := stock(processes), finds(1500))
    assert first_verdict(broker.url) == ([], 1500)


@slow
def test_where_that_cannot_be_had_it_is_said(processes):
    leave_unindexed(broker := stock(processes, "max_queued_messages 5"), finds(40))
    full = Relay(processes, broker, lambda packet, filters: packet[0] != 0x31 or b"/find/" not in filters)
    for url in (full.url, Relay(processes, broker, like_rabbitmq).url):
        (gap,), count = first_verdict(url, platform="a")
        assert (count < 40, gap.startswith("a: the broker may not have given all its finds")) == (True, True)


@slow
def test_a_broker_that_gives_a_wildcard_nothing_is_asked_by_name(processes, page):
    broker, made = stock(processes), finds(45)
    url = Relay(processes, broker, like_rabbitmq).url
    leave(broker.url, made)
    mark = Mark(time=0, platform="a", find_id=made[0].find_id, revision=1, name="Anna")
    broker.subscriber().client.publish(f"fusion/v1/a/mark/{mark.find_id}", msgspec.json.encode(mark), 1, True)
    assert first_verdict(url, platform="a") == ([], 45)
    fleet = processes.fusion("fleet", url, "--expect", "a", "--out", "all.jsonl", cwd=processes.folder)
    page.goto(address(processes.fusion("map", url, "--port", 0, "--expect", "a")))
    page.get_by_text(ONLY_BY_NAME).first.wait_for()
    page.get_by_text("A1 Anna").first.wait_for(state="attached")
    assert page.inner_text("#link") == "Search may be incomplete"
    until(lambda: ONLY_BY_NAME in fleet.output())
    until(lambda: (processes.folder / "all.jsonl").read_text().count('"A45"'))
    stop(fleet)
    assert f"Warning        {ONLY_BY_NAME}" in fleet.output()
    assert len({each["callsign"] for each in json_lines((processes.folder / "all.jsonl").read_text(), "find")}) == 45
    assert first_verdict(url) == ([ONLY_BY_NAME], 45)  # by the fleet's finds, which name their vehicles


@slow
def test_a_change_that_the_broker_drops_is_fetched_and_a_find_that_it_has_lost_is_named(processes, monkeypatch):
    async def main():
        async with publishing(broker.url) as publisher, Viewer(Relay(processes, broker, passes).url) as viewer:
            publisher.put(first, second)
            await waiting(lambda: len(viewer.finds) == 2)
            dropping.append(True)
            publisher.put(replace(first, seq=9, label="child"))
            await waiting(lambda: viewer.finds["A1"].label == "child")
            broker.subscriber().client.publish(f"fusion/v1/a/find/{second.find_id}", b"", 1, True).wait_for_publish()
            async with Viewer(broker.url) as late:
                gap = "a: missing or out of date, as the broker does not have them: 1 of its finds"
                assert await waiting(lambda: late.verdicts) == [([gap], 1)]
                publisher.put(Removed(time=0, platform="a", kind="find", key=second.find_id))
                await waiting(lambda: late.verdicts[-1] == ([], 1))

    def passes(packet, filters):
        return not (dropping and packet[0] & 0xF1 == 0x30)

    monkeypatch.setattr("fusion.mqtt.audit._POLL_S", 0.5)
    broker, dropping, (first, second) = stock(processes), [], finds(2)
    run(main())


@slow
def test_a_broker_that_retains_nothing_gets_the_finds_and_both_ends_say_so(processes):
    async def main():
        async with publishing(broker.url) as publisher, Viewer(broker.url) as viewer:
            assert "keeps no retained messages" in publisher.fault
            async with asyncio.timeout(30):
                while not viewer.finds:
                    publisher.put(*finds(1))
                    await asyncio.sleep(0.1)
            await waiting(lambda: viewer.verdicts and "does not keep its messages" in viewer.verdicts[-1][0][0])

    broker = stock(processes, "retain_available false")
    run(main())


@slow
@pytest.mark.parametrize("release", ["e7857c2", "b8e6ec8"])
def test_an_earlier_map_and_an_earlier_access_list_are_not_troubled(processes, tmp_path, release):
    async def main():
        async with publishing(broker.url) as publisher:
            await waiting(lambda: indexes.packets)
            (tmp_path / "acl").write_text("topic readwrite fusion/v1/#\n")
            broker.process.send_signal(signal.SIGHUP)
            publisher.put(*finds(release != "e7857c2"))
            await asyncio.sleep(1.2)
            assert publisher.fault is None

    archive = subprocess.run(["git", "archive", release, "fusion", "drivers"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("that release is not in this checkout's history")
    subprocess.run(["tar", "x"], cwd=tmp_path, input=archive.stdout, check=True)
    (tmp_path / "acl").write_text("topic readwrite #\n")
    broker = stock(processes, f"acl_file {tmp_path}/acl")
    indexes = broker.subscriber(lambda c: setattr(c, "on_connect", lambda *_: c.subscribe("fusion-index/#")))
    old = processes.fusion("map", broker.url, "--port", 0, cwd=tmp_path, PYTHONPATH=str(tmp_path))
    until(lambda: "The map is at" in old.output() and broker.process.output().count("New client") == 2)
    run(main())
    assert "skipped" not in old.output()


@slow
@pytest.mark.parametrize(("name", "writer"), [("base", "truck-1"), ("vehicle", "fusion")])
def test_the_shipped_access_lists_let_the_index_through(processes, name, writer):
    broker = stock(processes, f"acl_file {ROOT}/configs/mosquitto-{name}.acl")
    leave(broker.url.replace("//", f"//{writer}@"), finds(5, "truck-1"))
    assert first_verdict(Relay(processes, broker, like_rabbitmq).url, platform="truck-1", username="viewer") == ([], 5)


@slow
def test_no_gap_is_claimed_after_a_kill_a_clear_or_a_second_playing(processes):
    broker = stock(processes)
    by_name = Relay(processes, broker, like_rabbitmq).url
    crew = Crew(processes, "a", mqtt={"url": broker.url}).start()
    crew.click(0)
    wait_for(broker, "a", "A1")
    crew.kill()
    crew.start().click(300)
    wait_for(broker, "a", "A1", "A2")
    until(lambda: first_verdict(by_name, platform="a") == ([], 2))
    command("clear", crew.config)
    wait_for(broker, "a")
    stop(crew.process)
    assert first_verdict(by_name, platform="a") == ([], 0)
    for _ in range(2):
        command("replay", ROOT / "replay_data/circling", "--mqtt", broker.url)
    assert first_verdict(broker.url) == ([], 3)


def test_the_index_lists_what_there_is_whatever_was_added_removed_or_lost():
    rng, indexer, there, broker = random.Random(0), Indexer("a", "run", time.monotonic), set(), {}
    viewer = Holdings("a", frozenset({"find"}))
    for seq in range(1, 1500):
        leaf = f"find/{rng.randrange(150)}"
        (indexer.remove(leaf), there.discard(leaf)) if rng.random() < 0.3 else (indexer.put(leaf, seq), there.add(leaf))
        if seq % 7 == 0:
            for message in indexer.updates(at_once=True):
                broker[message.topic] = message.payload
                if message.topic.endswith("head") or rng.random() < 0.8:
                    viewer.hear_index(message.topic.rpartition("/")[2], message.payload)
            for _ in range(2):
                for topic in viewer.pages_lacking():
                    viewer.hear_index(topic.rpartition("/")[2], broker[topic])
            assert sorted(viewer.lacking()) == sorted(f"fusion/v1/a/{leaf}" for leaf in there)


def test_the_index_takes_a_fortieth_of_a_thin_link_but_lists_a_new_find_at_once():
    now, size = 0.0, 0
    indexer = Indexer("truck-1", "0123456789ab", lambda: now)
    for step in range(1200):
        now = step / 2
        indexer.put(f"find/mmq8xk00-f{step % 60}", step)
        sent = indexer.updates(at_once=False)
        assert sent or step >= 60
        size += sum(len(each.topic) + len(each.payload) for each in sent) * (step >= 60)
    assert 0 < size / 570 <= 8000 / 40 + 5


def test_a_damaged_index_is_skipped_and_names_no_wildcard():
    rng, indexer = random.Random(0), Indexer("a", "run", time.monotonic)
    indexer.put("find/x", 1)
    page, head = (message.payload for message in indexer.updates(at_once=True))
    for _ in range(300):
        viewer = Holdings("a", frozenset({"find"}))
        for name, payload in (("0", page), ("head", head), (rng.choice(["-1", "x", "9" * 9]), page)):
            at = rng.randrange(2 * len(payload))
            damaged = payload[:at] + rng.choice([b"", b"#", b"+", b"\xff", b"\\n", b"9999"]) + payload[at + 1 :]
            viewer.hear_index(name, damaged if at < len(payload) else payload)
            viewer.hear("find/y", payload[:at])
        assert all(t.isprintable() and not {"#", "+"} & set(t) for t in viewer.lacking() + viewer.pages_lacking())
