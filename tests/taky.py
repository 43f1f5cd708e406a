"""The taky server on loopback, and what a TAK client gets from it."""

import socket
from datetime import datetime
from time import time
from xml.etree import ElementTree

from tests.parts import accepts, free_port, program, until

_PING = (
    b'<event version="2.0" uid="test-ping" type="t-x-c-t" how="m-g" time="2026-01-01T00:00:00Z" '
    b'start="2026-01-01T00:00:00Z" stale="2026-01-01T00:00:10Z"><point lat="0" lon="0" hae="0" ce="1" le="1"/></event>'
)


def seconds_left(event):
    return datetime.fromisoformat(event.get("stale")).timestamp() - time()


class Taky:
    def __init__(self, processes):
        self._processes, self.port = processes, free_port()
        self.url, self._config = f"tcp://127.0.0.1:{self.port}", processes.folder / "taky.conf"
        self._config.write_text(f"[taky]\nbind_ip = 127.0.0.1\nroot_dir = .\n[cot_server]\nport = {self.port}\n")
        with self._config.open("a") as file:
            file.write(f"[ssl]\ncert_db = {processes.folder}/cert-db.txt\n")

    def start(self):
        self.process = self._processes.start(program("taky"), "-c", self._config, cwd=self._processes.folder)
        until(lambda: accepts(self.port) or self.process.poll() is not None)
        assert self.process.poll() is None, self.process.output()
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def kept(self, kind="b-m-p-s-m"):
        """What a client that joins now is sent. taky answers a ping only after that."""
        with socket.create_connection(("127.0.0.1", self.port), 30) as client:
            client.sendall(_PING)
            stream = b""
            while b"takPong" not in stream:
                stream += (data := client.recv(65_536))
                assert data, self.process.output()
        stream = stream[: stream.rindex(b"<event", 0, stream.index(b"takPong"))]
        return [event for event in ElementTree.fromstring(b"<all>" + stream + b"</all>") if event.get("type") == kind]

    def callsigns(self):
        """Of the markers that are not about to go."""
        return sorted(e.find("detail/contact").get("callsign").split()[0] for e in self.kept() if seconds_left(e) > 6)
