"""Real parts for tests: the command, Mosquitto, a subscriber, and devices on pseudo-terminals and sockets."""

import contextlib
import getpass
import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import tty
from pathlib import Path

import paho.mqtt.client as paho
import pytest

from tests.scenes import toml

ROOT = Path(__file__).parents[1]
FUSION = [sys.executable, "-m", "fusion"]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}
COUNTERPARTS = Path(sys.prefix, "counterparts/bin")
"""The programs of tests/counterparts.txt, and the Python that has its libraries."""
_ports = itertools.count(os.getpid() % 90 * 200)


def program(name):
    """A missing program skips a test at a desk, and fails it in CI."""
    if found := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:{COUNTERPARTS}"):
        return found
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def node(script, *arguments):
    """The command that runs a JavaScript module with the packages of tests/package.json. Its folder must be tests/."""
    if not (ROOT / "tests/node_modules").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("tests/node_modules is missing; make test installs it")
    return [program("node"), "--input-type=module", "--eval", script, *arguments]


def free_port():
    """Below the ephemeral range, so that no client takes it while its server is restarted."""
    while True:
        port = 12_000 + next(_ports) % 18_000
        with contextlib.suppress(OSError), socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            tcp.bind(("127.0.0.1", port))
            udp.bind(("127.0.0.1", port))
            return port


def until(condition, seconds=30.0):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def command(*arguments, status=0, **options):
    done = subprocess.run(
        [*FUSION, *map(str, arguments)], capture_output=True, text=True, env=ENVIRONMENT, timeout=120, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def json_lines(text, kind=None):
    return [message for message in map(json.loads, text.splitlines()) if kind in (None, message["type"])]


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Processes(contextlib.ExitStack):
    """Ends whatever a test started."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self._count = folder, itertools.count()

    def start(self, *arguments, cwd=None, **environment):
        log = self.folder / f"process-{next(self._count)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                list(map(str, arguments)), stdout=file, stderr=file, cwd=cwd, env=ENVIRONMENT | environment
            )
        process.output = log.read_text
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def fusion(self, *arguments, **environment):
        return self.start(*FUSION, *arguments, **environment)


def stop(process, number=signal.SIGTERM):
    process.send_signal(number)
    assert process.wait(20) == 0, process.output()
    assert "Traceback" not in process.output(), process.output()


class Mosquitto:
    def __init__(self, processes, settings="allow_anonymous true"):
        self._processes, self.port = processes, free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.config = processes.folder / f"mosquitto-{self.port}.conf"
        store = f"persistence true\npersistence_location {processes.folder}/\npersistence_file {self.port}.db"
        head = f"user {getpass.getuser()}\nmax_queued_messages 0\nset_tcp_nodelay true\n{store}"
        self.config.write_text(f"{head}\nlistener {self.port} 127.0.0.1\n{settings}\n")

    def start(self):
        self.process = self._processes.start(program("mosquitto"), "-c", self.config)
        until(lambda: accepts(self.port) or self.process.poll() is not None)
        assert self.process.poll() is None, self.process.output()
        return self

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def subscriber(self, prepare=None):
        subscriber = Subscriber(self.port, prepare)
        self._processes.callback(subscriber.close)
        return subscriber


class Subscriber:
    """paho, with a session that the broker keeps while either is away."""

    def __init__(self, port, prepare):
        self.packets, subscribed = [], []
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, f"test-{next(_ports)}", clean_session=False)
        self.client.on_message = lambda _, __, packet: self.packets.append(packet)
        self.client.on_connect = lambda client, *_: client.subscribe("fusion/#", 1)
        self.client.on_subscribe = lambda *_: subscribed.append(True)
        self.client.reconnect_delay_set(0.1, 0.2)
        if prepare:
            prepare(self.client)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        until(lambda: subscribed)

    def got(self, kind):
        return [
            m for packet in list(self.packets) if packet.payload and (m := json.loads(packet.payload))["type"] == kind
        ]

    def states(self):
        return [status["state"] for status in self.got("status")]

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


class Vehicle:
    """A scene's GPS on a pseudo-terminal, its ANS on UDP and its camera on TCP."""

    def __init__(self, processes, scene):
        self.scene, self._processes, self._sent = scene, processes, 0
        self.device, self.config = processes.folder / "gps-device", processes.folder / "fusion.toml"
        self.udp_port, self.tcp_port = free_port(), free_port()
        self._udp = processes.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._server = processes.enter_context(socket.create_server(("127.0.0.1", self.tcp_port)))
        self._server.settimeout(30)
        self._terminal = ()
        self.plug_in()
        processes.callback(self.unplug)

    def plug_in(self):
        self._terminal = os.openpty()
        tty.setraw(self._terminal[1])
        self.device.symlink_to(os.ttyname(self._terminal[1]))

    def unplug(self):
        self.device.unlink(missing_ok=True)
        for descriptor in self._terminal:
            os.close(descriptor)
        self._terminal = ()

    def write_config(self, **sections):
        links = {"ans": f"udp://127.0.0.1:{self.udp_port}", "eoir": f"tcp://127.0.0.1:{self.tcp_port}"}
        self.config.write_text(toml(self.scene.config(gps=f"serial://{self.device}?baud=115200", **links) | sections))

    def run(self, *arguments, environment=None, **sections):
        """Start `fusion run`, and wait for its links. A long wait_s keeps a busy machine from extrapolating."""
        self.write_config(**{"timing": {"wait_s": 1.0}} | sections)
        process = self._processes.fusion("run", self.config, *arguments, **environment or {})
        self.accept()
        until(lambda: process.output().count("is open") >= 3)
        return process

    def accept(self):
        self.camera = self._processes.enter_context(self._server.accept()[0])
        self.camera.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def play(self, to_s, speed=4.0, without=()):
        """Send on, up to a time in the scene. Returns the number of observations sent."""
        events = [event for event in self.scene.events[self._sent :] if event[0] <= self.scene.start + to_s]
        began, count = time.monotonic(), 0
        for moment, source, text in events:
            time.sleep(max(began + (moment - events[0][0]) / speed - time.monotonic(), 0))
            if source not in without:
                self.send(source, text.encode())
                count += '"observation"' in text
        self._sent += len(events)
        return count

    def send(self, source, data):
        if source == "ans":
            self._udp.sendto(data, ("127.0.0.1", self.udp_port))
        elif source == "eoir":
            self.camera.sendall(data)
        elif self._terminal:
            os.write(self._terminal[0], data)
