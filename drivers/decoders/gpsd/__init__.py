"""The `gpsd` protocol: the JSON reports of gpsd_json(5)."""

from drivers.decoders.gpsd.decoder import GpsdDecoder

__all__ = ["GpsdDecoder"]
