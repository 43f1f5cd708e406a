"""A thin radio link on loopback, and a crowd that is watched over it."""

import contextlib
import json
import socket
import sqlite3
import threading
import time

from tests.parts import Mosquitto, Vehicle, free_port, json_lines, stop, until
from tests.scenes import crowd


class Radio:
    """Each way carries `bits_per_s`. While it is `down` it swallows everything, and it comes back unconnected."""

    def __init__(self, processes, port, bits_per_s=64_000):
        self.bits_per_s, self.down, self._to, self._sockets = bits_per_s, False, port, []
        self._server = processes.enter_context(socket.create_server(("127.0.0.1", port := free_port())))
        self.url = f"mqtt://127.0.0.1:{port}"
        processes.callback(self.come_back)
        threading.Thread(target=self._accept, daemon=True).start()

    def come_back(self):
        sockets, self._sockets, self.down = self._sockets, [], False
        for each in sockets:
            with contextlib.suppress(OSError), each:
                each.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                ends = self._server.accept()[0], socket.create_connection(("127.0.0.1", self._to))
                self._sockets += ends
                for pair in (ends, ends[::-1]):
                    pair[1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._carry, args=pair, daemon=True).start()

    def _carry(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(1400):
                time.sleep(8 * len(data) / self.bits_per_s)
                if not self.down:
                    sink.sendall(data)
            if not self.down:
                sink.shutdown(socket.SHUT_WR)


def watch_a_crowd(processes, spells, spell_s):
    """Up and down by turns, with a kill during the second outage, or the only one. Gives what the base lacks."""
    folder, base = processes.folder, Mosquitto(processes).start()
    radio, subscriber = Radio(processes, base.port), base.subscriber()
    vehicle = Vehicle(processes, crowd(0, seconds=spell_s * (2 * spells + 1) + 2))
    # They walk there and back, and so stay in view.
    vehicle.scene.objects = [lambda t, walk=walk: walk(60 - abs(t % 120 - 60)) for walk in vehicle.scene.objects]
    arguments, sections = ("--out", folder / "out.jsonl"), dict(base={"url": radio.url}, timing={})
    assert vehicle.scene.events
    process, delays, overtaken = vehicle.run(*arguments, **sections), [], 0
    until(subscriber.states)
    vehicle.play(spell_s, speed=1)
    for spell in range(spells):
        radio.down, elapsed_s = True, (2 * spell + 1) * spell_s
        vehicle.play(elapsed_s + spell_s / 2, speed=1)
        if spell == min(1, spells - 1):
            time.sleep(0.5)  # what was made before this is saved
            process.kill()
            process.wait()
            process = vehicle.run(*arguments, **sections)
        vehicle.play(elapsed_s + spell_s, speed=1)
        back, seen, now = time.monotonic(), len(subscriber.packets), vehicle.scene.start + elapsed_s + spell_s
        radio.come_back()
        vehicle.play(elapsed_s + 2 * spell_s, speed=1)
        firsts, size = {}, 0
        for packet in subscriber.packets[seen:]:
            size += len(packet.topic) + len(packet.payload)
            if "/track/" in packet.topic and packet.payload and json.loads(packet.payload)["time"] > now - 2:
                firsts.setdefault(packet.topic, (packet.timestamp - back, size))
        made = json_lines((folder / "out.jsonl").read_text().rpartition("\n")[0], "track")
        before, after = ({t["track_id"] for t in made if a < t["time"] - now < b} for a, b in ((-0.5, 0), (3, 3.5)))
        kinds = [packet.topic.split("/")[3] for packet in subscriber.packets[seen:]]
        overtaken += kinds[: kinds.index("track")].count("find")
        delays.append(max(firsts.get(f"fusion/v1/test-1/track/{name}", (99, 1e9)) for name in before & after))
    radio.bits_per_s = 1e12

    def is_done():
        health = json.loads(next(p for p in reversed(subscriber.packets) if p.topic.endswith("/health")).payload)
        return health["queues"]["base_outbox"] + health["tracks"] == 0

    until(is_done, 90 + spells * spell_s)
    stop(process)
    until(lambda: subscriber.states()[-1] == "offline")
    made, late = json_lines((folder / "out.jsonl").read_text()), base.subscriber()
    until(late.states)
    time.sleep(0.3)
    fixes = [{(m["run_id"], m["seq"]) for m in each if m["type"] == "fix"} for each in (made, subscriber.got("fix"))]
    finds = [{m["find_id"]: m for m in each if m["type"] == "find"} for each in (made, late.got("find"))]
    with contextlib.closing(sqlite3.connect(folder / "test-1.base.outbox")) as outbox:
        left = outbox.execute("SELECT count(*) FROM letters").fetchone()[0]
    return dict(
        fixes=len(fixes[0]),
        finds=len(finds[0]),
        fixes_missing=len(fixes[0] - fixes[1]),
        finds_missing=sum(finds[1].get(key) != find for key, find in finds[0].items()),
        ghosts=len(late.got("track")),
        left_in_outbox=left,
        finds_ahead_of_tracks=overtaken,
        tracks_after_s=[round(delay, 2) for delay, _ in delays],
        tracks_after_bytes=[size for _, size in delays],
    )
