"""Brokers that take one message at a time, or only small ones."""

import asyncio
import json
import signal
from collections import Counter

import msgspec
import pytest

from fusion.mqtt.abridge import abridged
from fusion.mqtt.outbox import Message
from fusion.mqtt.sizes import Sizes, packet_bytes
from fusion.mqtt.topics import topic_of
from fusion.results import Find, Fix, Health, Layer, Mark, Search, Searched, Track, Word
from fusion.search.document import Document
from fusion.search.words import Words, spoken
from tests.brokers import Viewer, finds, publishing, run, stock, waiting
from tests.fleet.making import START, spot

versions = pytest.mark.parametrize("v5", [True, False], ids=["5", "3.1.1"])


def fix(seq, label="person"):
    own = dict(camera="eo", id=None, label=label, method="laser", range_m=1.0, azimuth_deg=0.0, elevation_deg=0.0)
    return Fix(time=START, platform="a", run_id="run", seq=seq, **own, **spot(0j, 1.0))


def track(state):
    own = dict(track_id="t", id=None, label=None, velocity_ned_mps=(0.0, 0.0, 0.0), stale_time=START + 1)
    return Track(time=START, platform="a", run_id="run", state=state, **own, **spot(0j, 1.0))


def wordy(find):
    notes = [Word(f"{n}-note-0", "note", str(n) * 900) for n in range(1, 5)]
    return Words((Word("1-verdict-0", "verdict", "confirmed"), *notes), (), 4).shown_on(find)


@pytest.mark.slow
@versions
def test_a_broker_that_takes_one_message_at_a_time_gets_them_all(processes, v5):
    async def main():
        async with publishing(broker.url, v5) as publisher:
            publisher.put(*map(fix, range(50)), track("confirmed"), *finds(30), track("ended"))
            await waiting(lambda: not len(publisher.outbox), 10)
            assert publisher.fault is None
        await waiting(lambda: len(subscriber.states()) == 2)

    broker = stock(processes, "max_inflight_messages 1")
    subscriber = broker.subscriber()
    asyncio.run(main())
    assert [len(subscriber.got(kind)) for kind in ("fix", "track", "find")] == [50, 2, 30]
    assert subscriber.states() == ["online", "offline"]


@pytest.mark.slow
@versions
@pytest.mark.parametrize("limit", ["max_packet_size", "message_size_limit"])
def test_what_is_too_large_blocks_nothing_is_named_and_hides_no_find(processes, caplog, monkeypatch, limit, v5):
    async def main():
        async with publishing(broker.url, v5) as publisher:
            publisher.put(fix(1), fix(2, "x" * 9000), fix(3), wordy(first), tile, second, fix(4))
            await waiting(lambda: {each["seq"] for each in subscriber.got("fix")} == {1, 3, 4})
            async with Viewer(broker.url) as viewer:
                await waiting(lambda: viewer.verdicts and "without some notes" in "".join(viewer.verdicts[-1][0]))
            await waiting(lambda: "too large" in (publisher.fault or ""))
            stated = v5 and limit == "max_packet_size"  # a limit that is only inferred costs no fix its place
            await waiting(lambda: len(publisher.outbox) == (not stated))
            assert publisher.dropped["too_large"] >= 2
            assert publisher.dropped["abridged"] >= 1
            assert not stated or subscriber.states() == ["online"]
        return viewer.finds

    monkeypatch.setattr("fusion.mqtt.sizes.log.handlers", [caplog.handler])
    broker, (first, second) = stock(processes, f"{limit} 2000"), finds(2)
    tile = Searched(time=START, platform="a", tile="1-1-1", layers=[Layer(0.1, 1.0, [["?" * 3000]])])
    subscriber = broker.subscriber()
    got = asyncio.run(main())
    assert got["A2"] == second
    assert (got["A1"].lat_deg, got["A1"].verdict, got["A1"].words[0].value) == (first.lat_deg, "confirmed", "confirmed")
    for topic in ("a/fix", f"a/find/{first.find_id}", "a/searched/1-1-1"):
        assert f"{topic} is too large" in caplog.text


@pytest.mark.slow
def test_what_was_too_large_goes_whole_once_the_limit_is_raised(processes, monkeypatch):
    async def main():
        async with publishing(broker.url, v5=False) as publisher:
            publisher.put(fix(1, "x" * 9000), whole)
            await waiting(lambda: subscriber.got("find"))
            broker.config.write_text(broker.config.read_text().replace("2000", "20000"))
            broker.process.send_signal(signal.SIGHUP)
            await waiting(lambda: subscriber.got("fix") and subscriber.got("find")[-1]["note"] == whole.note)

    monkeypatch.setattr("fusion.mqtt.sizes._FIRST_TRUST_S", 1.0)
    broker, whole = stock(processes, "message_size_limit 2000"), wordy(finds(1)[0])
    subscriber = broker.subscriber()
    asyncio.run(main())


@pytest.mark.slow
def test_a_restart_does_not_take_an_abridged_find_for_its_own(processes):
    async def run(*messages):
        async with publishing(broker.url, on_copy=copies.append) as publisher:
            publisher.put(*messages)
            await publisher.copied.wait()
            await publisher.make_room(30, asyncio.Event(), everything=True)

    broker, copies, (first, second) = stock(processes, "max_packet_size 2000"), [], finds(2)
    asyncio.run(run(wordy(first), wordy(second)))
    asyncio.run(run(wordy(first)))
    assert [[each.callsign for each in copy] for copy in copies] == [["A2"]]


@versions
def test_a_vehicle_hears_more_marks_than_the_broker_queues_and_the_clear_too(processes, v5):
    async def main():
        async with publishing(broker.url, v5, on_mark=heard.append, on_copy=copied.extend) as publisher:
            publisher.put(*made)
            await waiting(lambda: len({mark.find_id for mark in heard}) == len(made) and clear in copied, 5)

    broker, made, heard, copied = stock(processes, "max_queued_messages 5"), finds(60), [], []
    clear = Search(time=0, platform="fleet", search_id="next")
    marks = [Mark(time=0, platform="a", find_id=each.find_id, revision=1, name="Anna") for each in made]
    client = broker.subscriber(lambda c: setattr(c, "on_connect", lambda *_: c.subscribe("none"))).client
    for each in (*marks, clear):
        client.publish(topic_of(each), msgspec.json.encode(each), 1, True).wait_for_publish()
    run(main())


def test_a_radio_that_breaks_is_not_taken_for_a_limit():
    sizes, message = Sizes("b", dropped := Counter()), Message(1, "t", b"x" * 900)
    size = packet_bytes(message)
    for end in (size, size, None, size, size):
        sizes.hung_up(end)
    sizes.passed(size)
    sizes.hung_up(size)
    sizes.hung_up(size)
    assert sizes.fit(message) is message
    sizes.hung_up(size)
    assert (sizes.fit(message), dropped) == (None, {"too_large": 1})


def test_no_abridged_find_is_hidden_by_a_dismissal_that_was_undone():
    def say(find, verdict):
        return Words.of(find).join(spoken(find, {"verdict": verdict}, "", START, "")).shown_on(find)

    dismissed = say(finds(1)[0], "dismissed")
    for verdict in ("confirmed", ""):
        forms = list(abridged("t", msgspec.json.encode(say(dismissed, verdict))))
        assert len(forms[-1]) < 700
        for form in forms:
            (document := Document()).put(dismissed)
            document.put(msgspec.json.decode(form, type=Find))
            assert [each.verdict != "dismissed" for each in document.finds.values()] == [True]


def test_an_abridged_health_keeps_its_faults():
    counts = dict.fromkeys(map(str, range(300)), 1)
    own = dict(sources={}, queues=counts, dropped={"too_large": 1}, rejections=counts, tracks=0, latency_ms=None)
    *_, last = abridged("t", msgspec.json.encode(Health(time=START, faults=["too large"], **own)))
    assert len(last) < 300
    assert json.loads(last)["faults"] == ["too large"]
