"""The recording format, written and read: MCAP with the engine's events, config and results. See docs/recording.md."""

import functools
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, get_args

import msgspec
from mcap.records import Channel, Message, Metadata
from mcap.writer import Writer

from drivers.logfile import UnreadableLog
from fusion.config.files import config_from_table, public_table
from fusion.config.schema import Config
from fusion.mqtt.schemas import json_schema
from fusion.recording import salvage, series
from fusion.recording.session import ADVANCE, CLOSE, TIES, Event
from fusion.results import Fix, Platform, Result

FORMAT_VERSION = 1

_encode = msgspec.json.Encoder().encode
_OWN = ("/clock", "/search", "/ties")
_NUMBER, _INTEGER = {"type": "number"}, {"type": "integer"}
_LOCATION_FIX = {
    "type": "object",
    "properties": {
        "timestamp": {"type": "object", "properties": {"sec": _INTEGER, "nsec": _INTEGER}},
        "frame_id": {"type": "string"},
        "latitude": _NUMBER,
        "longitude": _NUMBER,
        "altitude": _NUMBER,
        "position_covariance": {"type": "array", "items": _NUMBER, "minItems": 9, "maxItems": 9},
        "position_covariance_type": _INTEGER,
    },
}


class Part:
    """One MCAP file, built in memory and taken away piece by piece."""

    def __init__(self, config: Config, run_id: str, number: int) -> None:
        self._sink = _Sink()
        self._writer = Writer(self._sink, chunk_size=1 << 18)
        self._schemas = _schemas()
        self._channels: dict[str, int] = {}
        self._writer.start(library=series.LIBRARY)
        header = {"format_version": str(FORMAT_VERSION), "run_id": run_id, "part": str(number)}
        table = public_table(config)
        table["timing"] = table.get("timing", {}) | {"added_error": config.timing.extrapolation_tolerance()}
        self._writer.add_metadata(series.LIBRARY, header | {"config": _encode(table).decode()})

    @property
    def size(self) -> int:
        return self._sink.tell()

    def add(self, event: Event, results: Sequence[Result]) -> None:
        if event.source is None:
            order = "/ties" if event.data.startswith(TIES) else "/search"
            self._add("/clock" if event.data in (ADVANCE, CLOSE) else order, None, event.arrival_ns, event.data)
        else:
            self._add(
                f"/raw/{event.source}", None, event.arrival_ns, event.data, {"datagrams": str(event.datagram).lower()}
            )
        for result in results:
            kind = type(result).__name__
            self._add(f"/fusion/{kind.lower()}", f"fusion.{kind}", event.arrival_ns, _encode(result))
            if isinstance(result, Platform | Fix):
                self._add(f"/foxglove/{kind.lower()}", "foxglove.LocationFix", event.arrival_ns, _location_fix(result))

    def take(self, last: bool = False) -> bytes:
        end: Callable[[], None] = self._writer.finish if last else self._writer.flush
        end()
        return self._sink.take()

    def _add(
        self, topic: str, schema: str | None, time_ns: int, data: bytes, metadata: dict[str, str] | None = None
    ) -> None:
        if topic not in self._channels:
            schema_id = self._writer.register_schema(schema, "jsonschema", self._schemas[schema]) if schema else 0
            encoding = "json" if schema else "application/octet-stream"
            self._channels[topic] = self._writer.register_channel(topic, encoding, schema_id, metadata or {})
            if not schema:  # the channel's own record lies in one chunk, which may be the one that is damaged
                spare = {"id": str(self._channels[topic]), "topic": topic}
                self._writer.add_metadata(salvage.SPARE_CHANNEL, spare | (metadata or {}))
        self._writer.add_message(self._channels[topic], time_ns, data, time_ns)


class _Sink(io.BytesIO):
    def __init__(self) -> None:
        super().__init__()
        self._taken = 0

    def tell(self) -> int:
        return self._taken + super().tell()

    def take(self) -> bytes:
        data = self.getvalue()
        self._taken += len(data)
        self.seek(0)
        self.truncate()
        return data


def _location_fix(result: Platform | Fix) -> bytes:
    covariance = [0.0] * 9
    if isinstance(result, Fix):  # Foxglove's is east, north, up
        (nn, ne, nd), (_, ee, ed), (_, _, dd) = result.cov_ned_m2
        covariance = [ee, ne, -ed, ne, nn, -nd, -ed, -nd, dd]
    seconds, microseconds = divmod(round(result.time * 1e6), 1_000_000)
    fields = {
        "timestamp": {"sec": seconds, "nsec": microseconds * 1000},
        "frame_id": result.platform,
        "latitude": result.lat_deg,
        "longitude": result.lon_deg,
        "altitude": result.hae_m or 0.0,
        "position_covariance": covariance,
        "position_covariance_type": 3 if isinstance(result, Fix) else 0,
    }
    return _encode(fields)


@functools.cache
def _schemas() -> dict[str, bytes]:
    schemas: dict[str, Any] = {"foxglove.LocationFix": _LOCATION_FIX}
    for cls in get_args(Result):
        schemas[f"fusion.{cls.__name__}"] = _for_foxglove(json_schema(cls.__name__.lower()))
    return {name: _encode(schema) for name, schema in schemas.items()}


def _for_foxglove(schema: dict[str, Any]) -> dict[str, Any]:
    """Its parser wants one plain `type` on each property, and no lists of lists. It ignores `patternProperties`."""
    if "enum" in schema and all(isinstance(value, str) for value in schema["enum"]):
        return schema | {"type": "string"}
    if "items" in schema:
        return schema | {"items": _for_foxglove(schema["items"])}
    if "properties" not in schema:
        return schema
    parts = {name: _for_foxglove(part) for name, part in schema["properties"].items()}
    plain = {name: p for name, p in parts.items() if "type" in p and p.get("items", p).get("type", "array") != "array"}
    others = {f"^{name}$": part for name, part in parts.items() if name not in plain}
    return schema | {"properties": plain, "patternProperties": others}


@dataclass(frozen=True, slots=True)
class Header:
    run_id: str
    part: int
    config: Config


def read_part(file: BinaryIO, path: Path) -> Iterator[Header | Event]:
    """The header, then the events in the order that the engine got them, wherever the file is whole."""
    sources: dict[int, tuple[str | None, bool]] = {}
    headed, time_ns = False, 0
    for record in salvage.records(file, path):
        if record is None:  # half a message must not join what follows the hole
            yield from (Event(time_ns, name, b"", datagram) for name, datagram in sources.values() if name)
        elif isinstance(record, Metadata) and record.name == series.LIBRARY:
            headed = True
            yield _header(record.metadata, path)
        elif isinstance(record, Channel) and not headed:
            raise UnreadableLog(f"{path}: nothing usable; it is an MCAP file that this program did not record")
        elif isinstance(record, Channel) and (record.topic in _OWN or record.topic.startswith("/raw/")):
            name = None if record.topic in _OWN else record.topic.removeprefix("/raw/")
            sources[record.id] = name, record.metadata.get("datagrams") == "true"
        elif isinstance(record, Message) and record.channel_id in sources:
            (name, datagram), time_ns = sources[record.channel_id], record.log_time
            yield Event(record.log_time, name, record.data, datagram)


def _header(fields: dict[str, str], path: Path) -> Header:
    try:
        version, header = int(fields["format_version"]), (fields["run_id"], int(fields["part"]))
        if version > FORMAT_VERSION:
            raise UnreadableLog(f"{path}: its format is version {version}, from a later release; upgrade to replay it")
        table = msgspec.json.decode(fields["config"])
        table["timing"] = {"added_error": 0.0} | table.get("timing", {})  # a release without that key always waited
        return Header(*header, config_from_table(table, str(path)))
    except (KeyError, TypeError, ValueError, msgspec.DecodeError) as error:
        raise UnreadableLog(f"{path}: the recording's header is damaged ({error})") from None
