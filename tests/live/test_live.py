"""`fusion run` on real links, against a real Mosquitto."""

import json
import signal

import msgspec
import numpy as np
import pytest

from fusion import Fix, Track
from tests.bench import CAMERA, CENTRE, T0
from tests.parts import Vehicle, stop, until
from tests.scenes import Scene, toml


def test_serial_udp_and_tcp_in_and_tracks_out(processes, broker):
    scene, subscriber = Scene(seconds=6), broker.subscriber()
    vehicle = Vehicle(processes, scene)
    process = vehicle.run(mqtt={"url": broker.url})
    until(subscriber.states)
    sent = vehicle.play(6)
    until(lambda: len(subscriber.got("fix")) == sent == 50)
    late = broker.subscriber()
    until(lambda: late.got("track"))
    until(lambda: subscriber.got("health")[-1]["sources"]["gps"]["messages"] == 31)
    stop(process)
    until(lambda: subscriber.states() == ["online", "offline"])

    for kind, cls, least in (("fix", Fix, 50), ("track", Track, 48)):
        kept, errors = scene.errors_of(msgspec.convert(subscriber.got(kind), list[cls]))
        assert len(kept) >= least
        assert np.linalg.norm(errors, axis=1).max() < 0.05
    (track_id,) = {track["track_id"] for track in subscriber.got("track")}
    leaves = {packet.topic.removeprefix("fusion/v1/test-1/"): packet.qos for packet in subscriber.packets}
    (find,) = {f"find/{find['find_id']}" for find in subscriber.got("find")}
    assert leaves == {
        "status": 1,
        "fix": 1,
        f"track/{track_id}": 1,
        find: 1,
        "platform": 0,
        "footprint": 0,
        "health": 0,
    }
    *_, ended, cleared = (packet.payload for packet in subscriber.packets if "/track/" in packet.topic)
    assert (json.loads(ended)["state"], cleared) == ("ended", b"")
    assert {packet.topic.split("/")[3] for packet in late.packets if packet.retain} == {"status", "track", "find"}
    afterwards = broker.subscriber()
    until(lambda: afterwards.states() and afterwards.got("find"))
    assert {packet.topic for packet in afterwards.packets} == {"fusion/v1/test-1/status", f"fusion/v1/test-1/{find}"}


def test_sensors_on_mqtt_and_the_last_will(processes, broker, tmp_path):
    subscriber = broker.subscriber()
    source = {"url": f"{broker.url}/sensors/#", "protocol": "json"}
    config = {"source.all": source, "camera.eoir": CAMERA | {"gimbal": "earth"}, "mqtt": {"url": broker.url}}
    (tmp_path / "fusion.toml").write_text(toml(config))
    process = processes.fusion("run", tmp_path / "fusion.toml")
    until(lambda: "is open" in process.output() and subscriber.states())
    for kind, fields in (
        ("position", {"lat_deg": 1, "lon_deg": 2, "hae_m": 300}),
        ("gimbal", {"az_deg": 0, "el_deg": -90, "fov": "wide"}),
        ("observation", CENTRE | {"range_m": 100}),
    ):
        subscriber.client.publish(f"sensors/{kind}", json.dumps({"type": kind, "time": T0, **fields}, indent=1), 1)
    (fix,) = until(lambda: subscriber.got("fix"))
    assert (fix["lat_deg"], fix["lon_deg"], fix["hae_m"]) == pytest.approx((1, 2, 200))
    process.send_signal(signal.SIGKILL)
    until(lambda: subscriber.states() == ["online", "lost"])
