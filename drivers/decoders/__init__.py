"""One decoder for each protocol."""

import importlib

from drivers.decoders.base import Decoder, Settings

# Imported on first use, so that a protocol's dependencies cost nothing until then.
PROTOCOLS = {
    "nmea": "drivers.decoders.nmea:NmeaDecoder",
    "json": "drivers.decoders.json_lines:JsonDecoder",
    "csv": "drivers.decoders.csv_rows:CsvDecoder",
    "klv": "drivers.decoders.klv:KlvDecoder",
    "mavlink": "drivers.decoders.mavlink:MavlinkDecoder",
    "ardupilot": "drivers.decoders.ardupilot:ArdupilotDecoder",
    "srt": "drivers.decoders.srt:SrtDecoder",
    "siyi": "drivers.decoders.siyi:SiyiDecoder",
    "gpsd": "drivers.decoders.gpsd:GpsdDecoder",
}


def make_decoder(protocol: str, settings: Settings | None = None, date_hint: float | None = None) -> Decoder:
    """A fresh decoder for a protocol's name."""
    if protocol not in PROTOCOLS:
        raise ValueError(f"protocol must be one of {', '.join(PROTOCOLS)}, not {protocol!r}")
    module, _, name = PROTOCOLS[protocol].partition(":")
    decoder: Decoder = getattr(importlib.import_module(module), name)(settings, date_hint)
    return decoder
