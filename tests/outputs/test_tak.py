"""What is sent to TAK."""

import asyncio
import socket
import ssl
from datetime import datetime
from xml.etree import ElementTree

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import fusion
from drivers.links.supervisor import Supervisor
from fusion.config.schema import Cot
from fusion.exports.cot import CotSender
from fusion.exports.cot_events import find_event, read_tags
from fusion.results import Mark
from tests.bench import T0, Bench
from tests.live.test_security import certificates  # noqa: F401 (a fixture)
from tests.outputs.test_exports import LABEL, labelled
from tests.scenes import only


@pytest.mark.filterwarnings("ignore:The 'cryptography'")
@pytest.mark.usefixtures("certificates")
def test_markers_wait_for_the_link_and_match_pytaks_own_events(tmp_path):
    import pytak

    scene = labelled(seconds=3)
    results = scene.replay(tmp_path / "drive", scene.config() | {"terrain": {"surface_hae_m": 600.0}})
    find, received = only(fusion.Find, results)[-1], asyncio.Queue()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tmp_path / "fleet-ca.crt")
    context.load_cert_chain(tmp_path / "base.crt", tmp_path / "base.key")
    context.verify_mode = ssl.CERT_REQUIRED

    async def read(reader, writer):
        worker = pytak.RXWorker(received, {}, reader)
        while not reader.at_eof():
            await worker.run_once()

    async def next_of(kind):
        while (event := ElementTree.fromstring(await received.get())).get("type") != kind:
            pass
        return event

    async def run():
        server = await asyncio.start_server(read, "127.0.0.1", 0, ssl=context)
        files = {"ca_file": "fleet-ca.crt", "cert_file": "truck-1.crt", "key_file": "truck-1.key"}
        login = {key: str(tmp_path / name) for key, name in files.items()}
        url = f"tls://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        sender, misled = CotSender(Cot(url=url, **login)), CotSender(Cot(url=url, server_name="other", **login))
        sender.put(find)
        async with asyncio.timeout(30), misled.running(Supervisor()), sender.running(Supervisor()):
            marker = await next_of("b-m-p-s-m")
            for result in only(fusion.Platform | fusion.Footprint, results):
                sender.put(result)
            shape, vehicle = await next_of("u-d-f"), await next_of("a-f-G")
            sender.put(msgspec.structs.replace(find, verdict="dismissed"))
            assert not misled.opened.is_set()
            return marker, shape, vehicle, await next_of("t-x-d-d")

    marker, shape, vehicle, deletion = events = asyncio.run(run())
    theirs = pytak.gen_cot_xml(find.lat_deg, find.lon_deg, find.ce90_m / 2.146, find.hae_m, find.le90_m / 1.645)
    for event in events:
        assert set(event.attrib) >= set(theirs.attrib) - {"access"}
        assert set(event.find("point").attrib) == set(theirs.find("point").attrib)
    for key, value in theirs.find("point").attrib.items():
        assert float(marker.find("point").get(key)) == approx(float(value), abs=1e-4 if key in ("lat", "lon") else 0.01)
    time, stale = (datetime.strptime(marker.get(key), pytak.W3C_XML_DATETIME) for key in ("time", "stale"))
    assert (stale - time).days == 7
    assert marker.find("detail/contact").get("callsign") == f"test-1-1 {LABEL}"
    assert deletion.find("detail/link").get("uid") == marker.get("uid")
    points = [link.get("point") for link in shape.iter("link")]
    assert (len(points), points[0]) == (5, points[-1])
    assert float(vehicle.find("detail/sensor").get("fov")) == 30


@pytest.fixture(scope="module")
def find():
    bench = Bench()
    for k in range(8):
        bench.pose(k / 10)
        bench.sight(k / 10)
    bench.wait(1)
    return bench.of(fusion.Find)[-1]


@settings(max_examples=25)
@given(st.tuples(*[st.text(max_size=20)] * 3), st.binary(max_size=50), st.integers(5, 900))
def test_a_markers_tag_is_read_back_once_however_the_stream_is_cut_and_no_note_passes_for_one(find, tag, junk, size):
    names = dict(zip(("platform", "find_id", "search_id"), tag, strict=True))
    marker = find_event(msgspec.structs.replace(find, note='<__fusion find="a/b/c"/>', **names), find.time)
    stream, rest, tags = marker[: marker.index(b"<__fusion") + 16] + b"<" + junk + marker + junk * 99, b"", []
    for start in range(0, len(stream), size):
        found, rest = read_tags(rest + stream[start : start + size])
        tags += found
        assert len(rest) <= 2048
    assert tags == [tag]


def sent(results, kind):
    """The events of that kind, as a server reads them."""

    async def run():
        sender = CotSender(Cot(url=f"tcp://127.0.0.1:{server.getsockname()[1]}", interval_s=0))
        async with asyncio.timeout(30), sender.running(Supervisor()):
            await sender.opened.wait()
            reading = asyncio.create_task(asyncio.to_thread(server.accept()[0].makefile("rb").read))
            for result in results:
                sender.put(result)
        return await reading

    with socket.create_server(("127.0.0.1", 0)) as server:
        events = [ElementTree.fromstring(b"<?xml" + text) for text in asyncio.run(run()).split(b"<?xml")[1:]]
    return [event for event in events if event.get("type") == kind]


def watched(seconds, verdicts, sighting):
    """One object, with verdicts on its first find at given seconds. Gives the seconds at which TAK shows its track."""
    bench = Bench()
    for k in range(5 * seconds):
        bench.pose(k / 5)
        bench.sight(k / 5, **{"id": 1, "label": "person"} | sighting(k / 5))
        if k / 5 in verdicts:
            first = bench.of(fusion.Find)[0]
            last = [find for find in bench.of(fusion.Find) if find.find_id == first.find_id][-1]
            mark = Mark(time=T0 + k / 5, find_id=first.find_id, revision=last.revision + 1, verdict=verdicts[k / 5])
            bench.results += bench.engine.mark(mark)
    bench.wait()
    assert len({track.track_id for track in bench.of(fusion.Track)}) == 1
    shown, withdrawn = [], []
    for event in sent(bench.results, "a-u-G"):
        second = round(datetime.fromisoformat(event.get("time")).timestamp() - T0, 1)
        (shown if event.get("stale") > event.get("time") else withdrawn).append(second)
    return bench, shown, withdrawn


def test_a_dismissed_objects_track_is_withdrawn_until_the_dismissal_is_undone():
    _, shown, withdrawn = watched(14, {3: "dismissed", 11: None}, lambda t: {})
    assert withdrawn == [approx(3, abs=0.3)]
    assert not [second for second in shown if 3.2 < second < 10.8]
    assert len([second for second in shown if second > 11.1]) == 14


@pytest.mark.parametrize(("speed_mps", "by_s"), [(0.4, 29), (1.5, 8.5)])
def test_what_moves_on_from_a_dismissed_find_is_shown_again_before_it_is_a_new_find(speed_mps, by_s):
    bench, shown, withdrawn = watched(42, {3: "dismissed"}, lambda t: {"range_m": 100 + speed_mps * max(t - 6, 0)})
    again = min(second for second in shown if second > 3.3)
    assert len(withdrawn) == 1
    assert 6 < again < by_s < next(find.updated - T0 for find in bench.of(fusion.Find) if find.number == 2)
    assert len([second for second in shown if second >= again]) == round(5 * (42 - again))


def test_only_a_dismissal_in_view_and_with_its_label_hides_a_track(find):
    bench, _, _ = watched(2, {}, lambda t: {})
    track, replace = bench.of(fusion.Track)[-1], msgspec.structs.replace
    rock = replace(find, verdict="dismissed", track_id=track.track_id, label=track.label)
    assert not sent([rock, track], "a-u-G")
    assert not sent([replace(rock, moving=True, lat_deg=47.1), track], "a-u-G")
    for before in (
        [replace(rock, label="rock")],
        [replace(rock, platform="other")],
        [replace(rock, lat_deg=rock.lat_deg + 2e-4)],
        [rock, replace(rock, state="last_seen")],
        [rock, replace(rock, find_id="another", verdict=None)],
        [rock, fusion.results.Removed(time=T0, platform=rock.platform, kind="find", key=rock.find_id)],
    ):
        assert sent([*before, track], "a-u-G"), before


@pytest.mark.parametrize(("sections", "range_m"), [({}, 100), ({"terrain": {"surface_hae_m": 800.0}}, 400)])
def test_the_cameras_cone_reaches_the_ground_or_else_shows_its_direction(sections, range_m):
    bench = Bench(**sections)
    for k in range(12):
        bench.pose(k / 5, az=40, el=-30)
    cone = sent(bench.results, "a-f-G")[-1].find("detail/sensor")
    assert (float(cone.get("azimuth")), float(cone.get("range"))) == approx((40, range_m), abs=1)
