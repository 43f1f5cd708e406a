"""Passwords, certificates, and the shipped broker and service files."""

import json
import re
import shutil
import subprocess

import pytest

from fusion.mqtt.subscriber import read_message
from tests.parts import FUSION, ROOT, Mosquitto, Vehicle, command, program, stop, until
from tests.scenes import Scene, toml

SECRET = "correct-horse"


@pytest.fixture
def vehicle(processes):
    return Vehicle(processes, Scene())


@pytest.fixture
def certificates(tmp_path):
    def make(name, *more):
        request = [
            "req",
            "-x509",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-nodes",
            "-subj",
            f"/CN={name}",
        ]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
        subprocess.run([program("openssl"), *request, *files, *more], cwd=tmp_path, check=True, capture_output=True)

    for authority in ("fleet-ca", "other-ca"):
        make(authority, "-addext", "keyUsage=keyCertSign")
    for name in ("base", "truck-1", "viewer", "fleet"):
        leaf = ["-addext", "basicConstraints=CA:FALSE", "-addext", "subjectAltName=IP:127.0.0.1"]
        make(name, "-CA", "fleet-ca.crt", "-CAkey", "fleet-ca.key", *leaf)


def passwords(folder, *users):
    (folder / "passwords").touch(0o600)
    for user in users:
        subprocess.run([program("mosquitto_passwd"), "-b", folder / "passwords", user, SECRET], check=True)
    return f"password_file {folder}/passwords"


BRIDGE = """connection base
address 127.0.0.1:{port}
bridge_cafile {folder}/fleet-ca.crt
bridge_certfile {folder}/truck-1.crt
bridge_keyfile {folder}/truck-1.key
remote_clientid truck-1
local_username viewer
cleansession false
restart_timeout 1 2
notifications false
topic fusion/v1/truck-1/# out 1
"""


def shipped(processes, name, folder, base_port=0):
    """A broker on one of our own config files, with only its paths and addresses changed; and perhaps a bridge."""
    broker = Mosquitto(processes)
    for acl, installed in (("vehicle", "eoir-fusion.acl"), ("base", "eoir-fusion-base.acl")):
        shutil.copy(ROOT / f"configs/mosquitto-{acl}.acl", folder / installed)
    text = re.sub(r"/etc/mosquitto/(\w+/)?", f"{folder}/", (ROOT / f"configs/mosquitto-{name}.conf").read_text())
    text = re.sub(r"(?m)^listener \d+", f"listener {broker.port}", text)
    text += BRIDGE.format(port=base_port, folder=folder) if base_port else ""
    broker.config.write_text(broker.config.read_text().partition("listener")[0] + text)
    return broker.start()


def as_viewer(folder):
    return lambda client: client.tls_set(folder / "fleet-ca.crt", folder / "viewer.crt", folder / "viewer.key")


def test_a_wrong_password_is_named_never_shown_and_loses_nothing(processes, vehicle, tmp_path):
    broker = Mosquitto(processes, passwords(tmp_path, "fusion")).start()
    subscriber = broker.subscriber(lambda client: client.username_pw_set("fusion", SECRET))
    url = broker.url.replace("//", "//fusion:wrong-battery@")
    first = vehicle.run("--record", tmp_path / "drive.mcap", "--out", tmp_path / "out.jsonl", mqtt={"url": url})
    sent = vehicle.play(3)
    until(lambda: "Not authorized" in first.output() and (tmp_path / "out.jsonl").read_text().count('"fix"') == sent)
    stop(first)
    second = vehicle.run(
        environment={"WORD": SECRET}, mqtt={"url": broker.url, "username": "fusion", "password_env": "WORD"}
    )
    until(lambda: len(subscriber.got("fix")) == sent)
    stop(second)
    seen = (first.output() + second.output()).encode() + (tmp_path / "drive.mcap").read_bytes()
    seen += b"".join(packet.payload for packet in subscriber.packets)
    assert b"127.0.0.1:%d" % broker.port in (tmp_path / "drive.mcap").read_bytes()
    assert b"wrong-battery" not in seen
    assert SECRET.encode() not in seen
    assert "password_env names is not set" in command("run", vehicle.config, status=2).stderr


@pytest.mark.usefixtures("certificates")
def test_an_untrusted_certificate_is_refused_and_loses_nothing(processes, vehicle, tmp_path):
    broker = shipped(processes, "base", tmp_path)
    subscriber = broker.subscriber(as_viewer(tmp_path))
    login = {"url": broker.url.replace("mqtt", "mqtts"), "cert_file": "truck-1.crt", "key_file": "truck-1.key"}
    truck = {"platform": {"id": "truck-1"}}
    process = vehicle.run("--out", tmp_path / "out.jsonl", mqtt=login | {"ca_file": "other-ca.crt"}, **truck)
    sent = vehicle.play(3)
    until(
        lambda: (
            "certificate verify failed" in process.output()
            and (tmp_path / "out.jsonl").read_text().count('"fix"') == sent
        )
    )
    stop(process)
    assert not subscriber.packets
    process = vehicle.run(mqtt=login | {"ca_file": "fleet-ca.crt"}, **truck)
    until(lambda: len(subscriber.got("fix")) == sent)
    stop(process)


@pytest.mark.usefixtures("certificates")
def test_a_bridge_still_carries_every_fix_through_an_outage_of_the_base(processes, vehicle, tmp_path):
    passwords(tmp_path, "fusion", "viewer")
    (tmp_path / "word").write_text(SECRET + "\n")
    base = shipped(processes, "base", tmp_path)
    at_base, aboard = base.subscriber(as_viewer(tmp_path)), shipped(processes, "vehicle", tmp_path, base.port)
    process = vehicle.run(
        platform={"id": "truck-1"}, mqtt={"url": aboard.url, "username": "fusion", "password_file": "word"}
    )
    until(at_base.states)
    sent = vehicle.play(2)
    until(lambda: at_base.got("track"))
    base.stop()
    sent += vehicle.play(5)
    base.start()
    until(lambda: len({fix["seq"] for fix in at_base.got("fix")}) == sent)

    login = {
        "url": base.url.replace("mqtt", "mqtts"),
        "ca_file": "fleet-ca.crt",
        "cert_file": "viewer.crt",
        "key_file": "viewer.key",
    }
    (tmp_path / "viewer.toml").write_text(toml({"mqtt": login}))
    watcher = processes.fusion("watch", login["url"], "--login", tmp_path / "viewer.toml")
    until(lambda: "truck-1 is online" in watcher.output())
    intruder = aboard.subscriber(lambda client: client.username_pw_set("viewer", SECRET))
    intruder.client.publish("fusion/v1/truck-1/fix", json.dumps({"type": "fix", "seq": -1}), 1).wait_for_publish()
    stop(process)
    until(lambda: at_base.states()[-1] == "offline")
    assert -1 not in {fix["seq"] for fix in at_base.got("fix")}


def test_the_service_file_is_valid_and_hardened(tmp_path):
    unit = tmp_path / "eoir-fusion.service"
    unit.write_text(
        (ROOT / "configs/eoir-fusion.service").read_text().replace("/opt/eoir-fusion/bin/fusion", " ".join(FUSION))
    )
    verdict = subprocess.run([program("systemd-analyze"), "verify", unit], capture_output=True, text=True, check=True)
    assert "eoir-fusion" not in verdict.stderr
    exposure = [program("systemd-analyze"), "security", "--offline=true", "--threshold=25", unit]
    assert subprocess.run(exposure, capture_output=True).returncode == 0


@pytest.mark.usefixtures("certificates")
def test_a_viewer_may_mark_and_nothing_else_and_the_fleet_may_read(processes, vehicle, tmp_path):
    passwords(tmp_path, "fusion")
    (tmp_path / "word").write_text(SECRET)
    base = shipped(processes, "base", tmp_path)
    viewer, aboard = base.subscriber(as_viewer(tmp_path)), shipped(processes, "vehicle", tmp_path)
    radio = dict(
        url=base.url.replace("mqtt", "mqtts"), ca_file="fleet-ca.crt", cert_file="truck-1.crt", key_file="truck-1.key"
    )
    vehicle.run(
        platform={"id": "truck-1"}, mqtt={"url": aboard.url, "username": "fusion", "password_file": "word"}, base=radio
    )
    until(viewer.states)
    vehicle.play(2)
    find = until(lambda: viewer.got("find"))[0]
    for topic in ("truck-1/find/x", "viewer/find/x", "truck-1/mark/x/y"):
        viewer.client.publish(f"fusion/v1/{topic}", json.dumps(find | {"number": -1}), 1)
    mark = {"type": "mark", "time": 0, "platform": "truck-1", "find_id": find["find_id"], "revision": 1, "name": "Ann"}
    viewer.client.publish(f"fusion/v1/truck-1/mark/{find['find_id']}", json.dumps(mark), 1, retain=True)
    until(lambda: viewer.got("find")[-1]["name"] == "Ann")
    assert {each["number"] for each in viewer.got("find")} == {1}
    assert read_message("fusion/v1/truck-1/mark/x", json.dumps(find).encode()) is None
    (tmp_path / "fleet.toml").write_text(toml({"mqtt": radio | {"cert_file": "fleet.crt", "key_file": "fleet.key"}}))
    processes.fusion("fleet", radio["url"], "--login", tmp_path / "fleet.toml", "--search", tmp_path / "fleet.finds")
    until(lambda: ("fleet", "Ann") in {(each["platform"], each["name"]) for each in viewer.got("find")})
