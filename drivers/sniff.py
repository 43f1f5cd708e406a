"""Tells what a log is from its first bytes."""

import re
from dataclasses import dataclass
from typing import Literal

from drivers.decoders.ardupilot import MARK as ARDUPILOT_MARK
from drivers.decoders.csv_mapping import known_mapping
from drivers.decoders.mavlink import frame_length
from drivers.decoders.nmea.framer import TSS1
from drivers.decoders.siyi import START as SIYI_START
from drivers.decoders.srt import CUE
from drivers.decoders.st0601 import KEY
from drivers.decoders.transport import is_transport_stream
from drivers.fields import FIELDS, TYPES
from drivers.tables import read_header

_MOMENT = rb"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[+-]\d\d:?\d\d)?|\d{9,19}(?:\.\d+)?)"
_LOCAL_TIME = rb"(?:\d{4}-\d\d-\d\d \d\d:\d\d:\d\d (?=\d{10}\.\d{6}: ))?"  # gpspipe -uu puts it before the seconds
STAMP = re.compile(
    rb'[ \t]*[\["]?'
    + _LOCAL_TIME
    + _MOMENT
    + rb'[]"]?(?:[,;\t][\w .-]{0,24}){0,3}?[ \t,;:"]*(?=[$!{\\]|(?<=:)[0-9A-Fa-f]{6} )'
)
"""A host's time stamp before a line, and any short fields that Signal K or a voyage recorder puts between."""
_INNER_STAMPS = re.compile(rb"\\(?:[^\\]*,)?c:(\d{9,19})[^\\]*\\|NMEA,\$.*,(\d{13})\s*$")
"""In a tag block; and at the end of a line of Android's."""

_SENTENCE = re.compile(rb"\$[A-Z][A-Z0-9]{3,9},[ -~]{2}|" + TSS1.removeprefix(rb"(?<![ -~])"))
_OBJECT = re.compile(rb'(?i)\{.*"type"\s*:')
_OURS = re.compile(rb'(?i)"type"\s*:\s*"\s*(%s)' % "|".join(TYPES).encode())
_GPSD = re.compile(rb'\{.*"class"\s*:\s*"(VERSION|DEVICES?|WATCH|TPV|SKY|GST|ATT)"')
_OTHER_FORMATS = [
    (rb"\x89PNG|\xff\xd8\xff|II\*\x00|MM\x00\*|GIF8", "an image"),
    (rb"PK\x03\x04", "a ZIP archive or an Excel workbook; unpack it, or save the sheet as CSV"),
    (rb"%PDF", "a PDF document"),
    (rb"(?s)....ftyp(hei|hev|m[is]f1|avif)", "a HEIF or HEIC photo"),
    (rb"(?s)....ftyp", "an MP4 video, which needs its .SRT beside it"),
    (rb"ULog", "a PX4 ULog; MAVLink is read from .tlog files"),
    (rb"\xb5\x62", "u-blox binary (UBX); switch on the receiver's NMEA output"),
    (rb"\s*<", "XML or HTML, such as GPX or KML"),
    (rb"\s*(\[\s*\{|\{\s*\n)", "a JSON document; write one object a line"),
    (rb"\s*\{", 'JSON with no "type" field'),
]


@dataclass(frozen=True, slots=True)
class Format:
    protocol: str
    stamps: Literal["lines", "tlog"] | None = None


def sniff(head: bytes) -> Format | None:
    """None if it is nothing that we read."""
    if head.startswith(ARDUPILOT_MARK):
        return Format("ardupilot")
    if KEY in head or is_transport_stream(head):
        return Format("klv")
    if CUE.search(head[:200]):
        return Format("srt")
    if _mavlink_frames(head, 8):
        return Format("mavlink", "tlog")
    lines = [line for line in head.splitlines()[:400] if line.strip() and not line.startswith(b"#")]
    stamps: Literal["lines"] | None = (
        "lines"
        if 2 * sum(split_stamp(line)[0] is not None for line in lines) > len(lines)
        or 2 * sum(bool(_INNER_STAMPS.match(line)) for line in lines if b"$" in line)
        > sum(b"$" in line for line in lines)
        else None
    )
    objects, ours, sentences = (sum(bool(each.search(line)) for line in lines) for each in (_OBJECT, _OURS, _SENTENCE))
    if not (ours or sentences) and any(map(_GPSD.search, lines)):  # `gpspipe -r` begins its NMEA with reports too
        return Format("gpsd", stamps)
    if objects and ours >= sentences and not re.match(rb"\s*\[\s*\{", head):
        return Format("json", stamps)
    tops = [line.decode(errors="replace") for line in head.splitlines()[:20] if len(line) < 8192]
    if 2 * sentences < len(lines) and any(read_header(line, FIELDS) or known_mapping(line) for line in tops):
        return Format("csv")
    if sentences or _SENTENCE.search(head):
        return Format("nmea", stamps)
    if _mavlink_frames(head, 0):
        return Format("mavlink")
    return Format("siyi") if head.startswith(SIYI_START) else None


def split_stamp(line: bytes) -> tuple[str | None, bytes]:
    """The host's time stamp on a line, if any, and what a link would have delivered."""
    if found := STAMP.match(line):
        return found[1].decode(), line[found.end() :] if line[found.end()] in b"$!{\\" else b":" + line[found.end() :]
    found = _INNER_STAMPS.match(line)
    return (found[1] or found[2]).decode() if found else None, line


def describe(head: bytes) -> str:
    """What a file that we cannot read seems to be."""
    if not head.strip():
        return "empty"
    if is_transport_stream(head):
        return "an MPEG transport stream with no MISB ST 0601 metadata"
    for pattern, name in _OTHER_FORMATS:
        if re.match(pattern, head):
            return name
    if re.search(rb"[\x00-\x08\x0e-\x1f]", head):
        return "binary data of no known protocol"
    first = head.strip().splitlines()[0].decode(errors="replace")
    if read_header(first, FIELDS):
        return "a table with a header and no rows"
    if len(re.findall("[,;\t]", first)) >= 2:
        mend = "map them with columns on its source"
        return f"a table without our column names (time, lat_deg, lon_deg and so on); {mend}. It begins {first[:60]!r}"
    return f"plain text; it begins {first[:60]!r}"


def _mavlink_frames(head: bytes, stamp_bytes: int) -> bool:
    """Whether frames follow each other without a gap: four of them, or all that a short file has."""
    for start in range(min(len(head), 300)):
        at, count = start, 0
        while (
            count < 4 and len(frame := head[at + stamp_bytes : at + stamp_bytes + 3]) == 3 and frame[0] in b"\xfd\xfe"
        ):
            if stamp_bytes and head[at] != 0:  # microseconds since 1970 leave the top byte empty
                break
            at, count = at + stamp_bytes + frame_length(frame), count + 1
        if count == 4 or (count and not start and at == len(head)):
            return True
    return False
