"""What a JPEG or TIFF says before its pixels. Pillow would read a thermal photo's megabyte of raw data as well."""

import contextlib
import io
import re
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

MAX_PIXELS = 300_000_000
_MAX_SEGMENTS, _MAX_VALUE_BYTES = 2000, 1 << 20
_SHAPES = {1: "B", 2: "B", 3: "H", 4: "I", 5: "II", 7: "B", 9: "i", 10: "ii", 11: "f", 12: "d"}
_WIDTH, _HEIGHT, _XMP, _EXIF, _GPS = 256, 257, 700, 34665, 34853
_WANTED = {
    _WIDTH,
    _HEIGHT,
    _XMP,
    _EXIF,
    _GPS,
    271,
    272,
    274,
    50706,
    36867,
    36881,
    37386,
    37521,
    40962,
    40963,
    41486,
    41488,
    41988,
    41989,
}
_PROPERTY = re.compile(r"""\w:(\w+)(?:=["']([^"'<]*)["']|>([^<]+)<)""")


@dataclass(slots=True)
class Header:
    """`exif` and `gps` are by tag. `xmp` is by name, without its namespace."""

    size_px: tuple[int, int] = (0, 0)
    exif: dict[int, Any] = field(default_factory=dict)
    gps: dict[int, Any] = field(default_factory=dict)
    xmp: dict[str, str] = field(default_factory=dict)


def is_photo(head: bytes) -> bool:
    return head.startswith((b"\xff\xd8\xff", b"II*\0", b"MM\0*"))


def read_header(path: Path) -> Header:
    """Raises ValueError or OSError."""
    header = Header()
    with path.open("rb") as file:
        try:
            if file.read(2) == b"\xff\xd8":
                _read_jpeg(file, header)
            else:
                _read_tiff(file, header)
                header.size_px = int(header.exif[_WIDTH]), int(header.exif[_HEIGHT])
                _read_xmp(header.exif.get(_XMP, b""), header)
        except (struct.error, KeyError, TypeError):
            raise ValueError("the picture is cut off or damaged before its pixels") from None
    if not 0 < header.size_px[0] * header.size_px[1] <= MAX_PIXELS:
        raise ValueError("the picture claims {} × {} pixels; the most is 300 million".format(*header.size_px))
    return header


def _read_jpeg(file: BinaryIO, header: Header) -> None:
    for _ in range(_MAX_SEGMENTS):
        mark, kind, length = struct.unpack(">BBH", file.read(4))
        if mark != 0xFF or length < 2:
            break
        end = file.tell() + length - 2
        if 0xC0 <= kind <= 0xCF and kind not in (0xC4, 0xC8, 0xCC):
            _, height, width = struct.unpack(">BHH", file.read(5))
            header.size_px = width, height
            return
        if kind == 0xE1 and (start := file.read(6)) == b"Exif\0\0":
            with contextlib.suppress(struct.error, KeyError, TypeError):  # the XMP may be enough
                _read_tiff(io.BytesIO(file.read(max(length - 8, 0))), header)
        elif kind == 0xE1 and start == b"http:/":
            _read_xmp(file.read(max(length - 8, 0)), header)
        file.seek(end)
    raise KeyError


def _read_xmp(data: object, header: Header) -> None:
    text = data.rstrip(b" \n\0").decode(errors="replace") if isinstance(data, bytes) else ""
    header.xmp |= {name: value for name, one, other in _PROPERTY.findall(text) if (value := (one or other).strip())}


def _read_tiff(file: BinaryIO, header: Header) -> None:
    file.seek(0)
    order = {b"II": "<", b"MM": ">"}[file.read(2)]
    header.exif = _directory(file, order, struct.unpack(order + "HI", file.read(6))[1], _WANTED)
    if isinstance(at := header.exif.get(_EXIF), int):
        header.exif |= _directory(file, order, at, _WANTED)
    if isinstance(at := header.exif.get(_GPS), int):
        header.gps = _directory(file, order, at, set(range(32)))


def _directory(file: BinaryIO, order: str, at: int, wanted: set[int]) -> dict[int, Any]:
    file.seek(abs(at))
    table, values = file.read(12 * struct.unpack(order + "H", file.read(2))[0]), dict[int, Any]()
    for tag, kind, count, raw in struct.iter_unpack(order + "HHI4s", table):
        if tag not in wanted or kind not in _SHAPES:
            continue
        if (size := count * struct.calcsize(order + _SHAPES[kind])) > 4:
            file.seek(struct.unpack(order + "I", raw)[0])
            raw = file.read(min(size, _MAX_VALUE_BYTES))
        if kind == 2:
            values[tag] = raw[:size].partition(b"\0")[0].decode(errors="replace").strip()
        elif kind in (1, 7):
            values[tag] = raw[:size]
        elif 0 < count <= 4:
            numbers = struct.unpack(order + _SHAPES[kind] * count, raw[:size])
            if kind in (5, 10):
                numbers = tuple(a / b if b else 0.0 for a, b in zip(numbers[::2], numbers[1::2], strict=True))
            values[tag] = numbers[0] if count == 1 else numbers
    return values
