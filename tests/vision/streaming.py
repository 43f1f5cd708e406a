"""A rendered flight in real time: MPEG-TS and `json` datagrams to `fusion run`, on loopback."""

import io
import socket
import time

import av
import cv2
import msgspec

from tests.parts import free_port, until
from tests.vision.films import FOCAL_PX, RATE, SIZE
from tests.vision.land import ORIGIN


def encoded(truth, rate=RATE, size=SIZE):
    """Each frame's bytes."""
    sink, chunks = io.BytesIO(), []
    with av.open(sink, "w", "mpegts", options={"flush_packets": "1"}) as container:
        stream = container.add_stream(
            "libx264", rate, {"preset": "ultrafast", "tune": "zerolatency", "crf": "28", "g": str(rate)}
        )
        stream.width, stream.height = size
        for number in range(truth.flight.seconds * rate):
            start, picture = sink.tell(), cv2.resize(truth.picture(number / rate), size)
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "gray")))
            chunks.append(bytes(sink.getbuffer()[start:]))
    return chunks


class Vehicle:
    def __init__(self, processes, broker, name, *arguments, settings=""):
        self.ports = free_port(), free_port()
        (config := processes.folder / f"{name}.toml").write_text(
            f'[platform]\nid = "{name}"\n[source.all]\nurl = "udp://127.0.0.1:{self.ports[0]}"\nprotocol = "json"\n'
            f'[camera.eo]\nsize_px = {list(SIZE)}\nfocal_px = {[FOCAL_PX] * 2}\ngimbal = "earth"\n'
            f'[terrain]\nsurface_hae_m = {ORIGIN[2]}\n[video]\nurl = "udp://127.0.0.1:{self.ports[1]}"\n'
            f'[mqtt]\nurl = "{broker.url}"\n{settings}'
        )
        self.process = processes.fusion("run", config, *arguments)
        until(lambda: "is open" in self.process.output())


def play(truth, chunks, vehicle):
    """Gives when it began, and when each sighting was sent, on the monotonic clock."""
    rate, sent = len(chunks) // truth.flight.seconds, {}
    start, began = round(time.time() + 0.3, 3), time.monotonic() + 0.3
    messages = [
        [msgspec.json.encode(each, enc_hook=float) for each in truth.messages(n, start)]
        for n in range(len(truth.times))
    ]
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        for number, chunk in enumerate(chunks):
            time.sleep(max(began + number / rate - time.monotonic(), 0))
            if not number % (rate // RATE):
                sent[round(start + number / rate, 3)] = time.monotonic()
                link.sendto(b"\n".join(messages[number * RATE // rate]), ("127.0.0.1", vehicle.ports[0]))
            for at in range(0, len(chunk), 1316):
                link.sendto(chunk[at : at + 1316], ("127.0.0.1", vehicle.ports[1]))
    return start, sent
