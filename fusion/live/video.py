"""The vehicle's live video, read once for all that use it."""

import contextlib
from collections.abc import Callable, Iterator

from drivers.decoders.transport import is_transport_stream
from drivers.pictures.receiver import Receiver
from drivers.pictures.stream import LiveFrame, Tap
from fusion.config import Config, ConfigError
from fusion.live.vehicle import Live

_HEAD_BYTES = 4096


def may_have_video(config: Config) -> bool:
    return bool(config.video) or any(source.protocol == "klv" for source in config.source.values())


class LiveVideo:
    """That of `[video]`, or else of the first `klv` source. Raises MissingExtra.

    `viewers` are called on the video's thread, with each frame's time on the sensors' clock, and must be quick.
    """

    def __init__(self, live: Live) -> None:
        config, self._tap = live.config, Tap()
        self._head: bytes | None = b""
        carriers = [name for name, source in config.source.items() if source.protocol == "klv"]
        source, delay_s = (config.video.url, config.video.delay_s) if config.video else (self._tap, 0.0)
        self.receiver = live.video = Receiver(source, live.sensor_time, delay_s)
        self.receiver.on_frame = self._show
        self.viewers: list[Callable[[float, LiveFrame], None]] = []
        own = config.video or config.source[carriers[0]]
        self._shift_s = 0.0 if config.video else config.source[carriers[0]].time_offset_s
        self.camera = own.camera or next(iter(config.camera), "eoir")
        if self.camera not in live.session.engine.sensors.cameras:
            raise ConfigError(f"video.camera is {self.camera!r}; the cameras are {list(config.camera)}")
        live.taps |= {} if config.video else {carriers[0]: self._put}

    def why_not_live(self) -> str | None:
        return self.receiver.why_not_live()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self.receiver.start()
        try:
            yield
        finally:
            self.receiver.close(1.0)

    def _put(self, data: bytes) -> None:
        """Bare KLV has no picture, and is kept from the decoder."""
        if self._head is None:
            self._tap.put(data)
        elif is_transport_stream(head := self._head + data):
            self._head = None
            self._tap.put(head)
        else:
            self._head = head if len(head) < _HEAD_BYTES else b""

    def _show(self, frame: LiveFrame) -> None:
        assert frame.time is not None
        for viewer in self.viewers:
            viewer(round(frame.time + self._shift_s, 6), frame)
