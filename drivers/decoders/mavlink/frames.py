"""Finds and verifies frames."""

import re
from collections.abc import Iterator
from typing import Any

from drivers.extras import require

MAX_FRAME_BYTES = 280
GIMBALS = {154, *range(171, 176)}
CAMERAS = set(range(100, 106))
PAYLOADS = GIMBALS | CAMERAS
"""Component ids."""
OURS = 194  # the fourth onboard computer. A ground station's id or type would hide the real one's loss from a failsafe
SET_MESSAGE_INTERVAL, REQUEST_MESSAGE = 511, 512
"""The only commands that we send."""

_START = re.compile(rb"[\xfd\xfe]")


def frame_length(head: bytes) -> int:
    """From a frame's first three bytes."""
    return head[1] + 8 if head[0] == 0xFE else head[1] + 12 + 13 * (head[2] & 1)


class Frames:
    """`rest` is the unfinished frame."""

    def __init__(self) -> None:
        self.dialect = require("pymavlink.dialects.v20.ardupilotmega", "mavlink")
        self.rest = b""
        self._parser = self.dialect.MAVLink(None)

    def feed(self, data: bytes) -> Iterator[Any]:
        """Each message, or None for a wrong CRC. That of an unknown kind cannot be checked, so it may be no frame."""
        data, at = self.rest + data, 0
        while found := _START.search(data, at):
            at = found.start()
            if len(data) - at < 3 or (end := at + frame_length(data[at : at + 3])) > len(data):
                break
            try:
                message = self._parser.decode(bytearray(data[at:end]))
            except self.dialect.MAVError:
                message = None
            known = message is not None and not message.get_type().startswith("UNKNOWN")
            at = end if known else at + 1
            if known or message is None:
                yield message
        self.rest = data[at:] if found else b""
