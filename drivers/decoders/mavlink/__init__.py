"""The `mavlink` protocol, versions 1 and 2, unpacked and verified by pymavlink."""

from drivers.decoders.mavlink.decoder import MavlinkDecoder
from drivers.decoders.mavlink.frames import MAX_FRAME_BYTES, frame_length

__all__ = ["MAX_FRAME_BYTES", "MavlinkDecoder", "frame_length"]
