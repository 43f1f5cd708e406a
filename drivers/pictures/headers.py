"""What a JPEG, TIFF or DNG says before its pixels. Pillow would read a thermal photo's megabyte of raw data as well."""

import contextlib
import html
import io
import re
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

MAX_PIXELS = 300_000_000
_MAX_SEGMENTS, _MAX_VALUE_BYTES = 2000, 1 << 20
_SHAPES = {1: "B", 2: "B", 3: "H", 4: "I", 5: "II", 7: "B", 9: "i", 10: "ii", 11: "f", 12: "d", 13: "I"}
_SUBFILE, _WIDTH, _HEIGHT, _SUB_IFDS, _XMP, _EXIF, _GPS = 254, 256, 257, 330, 700, 34665, 34853
_GDAL, _DNG, _CROP_SIZE = 42112, 50706, 50720
_EXIF_TAGS = {
    "Make": 271,
    "Model": 272,
    "Orientation": 274,
    "DateTimeOriginal": 36867,
    "OffsetTimeOriginal": 36881,
    "FocalLength": 37386,
    "SubSecTimeOriginal": 37521,
    "PixelXDimension": 40962,
    "PixelYDimension": 40963,
    "FocalPlaneXResolution": 41486,
    "FocalPlaneResolutionUnit": 41488,
    "DigitalZoomRatio": 41988,
    "FocalLengthIn35mmFilm": 41989,
}
_GPS_TAGS = {
    "GPSLatitudeRef": 1,
    "GPSLatitude": 2,
    "GPSLongitudeRef": 3,
    "GPSLongitude": 4,
    "GPSAltitudeRef": 5,
    "GPSAltitude": 6,
}
_TEXTS = {1, 3, 271, 272, 36867, 36881, 37521}
_WANTED = {_SUBFILE, _WIDTH, _HEIGHT, _SUB_IFDS, _XMP, _EXIF, _GPS, _GDAL, _DNG, _CROP_SIZE, *_EXIF_TAGS.values()}
_PROPERTY = r""":(\w+)(?:=["']([^"'<]*)["']|>([^<]+)<)"""
_GDAL_ITEM = re.compile(r'<Item name="EXIF_(\w+)"[^<>]*>([^<]*)<')


@dataclass(slots=True)
class Header:
    """`exif` and `gps` are by tag. `xmp` is by name, without its namespace, and `packet` is its text."""

    size_px: tuple[int, int] = (0, 0)
    exif: dict[int, Any] = field(default_factory=dict)
    gps: dict[int, Any] = field(default_factory=dict)
    xmp: dict[str, str] = field(default_factory=dict)
    packet: str = ""
    from_gdal: bool = False
    """GDAL saved it again, and its EXIF was found in GDAL's metadata."""

    @property
    def raw(self) -> bool:
        return _DNG in self.exif

    def namespace(self, prefix: str) -> dict[str, str]:
        return _properties(self.packet, rf"[\s<]{prefix}")

    def structure(self, name: str) -> dict[str, str]:
        """The fields of one structure of the XMP, whether they are written as attributes or as elements."""
        if not (start := re.search(rf"<([\w-]{{1,40}}:{name})(?:\s[^<>]*)?/?>", self.packet)):
            return {}
        end = start.end() if start[0].endswith("/>") else self.packet.find(f"</{start[1]}", start.end())
        return _properties(self.packet[start.start() : max(end, 0)])


def number(value: object, low: float = -1e9, high: float = 1e9) -> float | None:
    """A tag's value if it is within those limits. XMP may write a fraction."""
    top, _, bottom = str(value).partition("/")
    try:
        return found if low <= (found := float(top) / float(bottom or 1)) <= high else None
    except (ValueError, ZeroDivisionError):
        return None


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
                header.size_px = _size_px(file, header)
                _read_gdal(header)
                _read_xmp(header.exif.get(_XMP, b""), header)
        except (struct.error, KeyError, TypeError, OverflowError):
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
    header.xmp |= _properties(text)
    header.packet = (header.packet + text)[:_MAX_VALUE_BYTES]


def _properties(text: str, prefix: str = r"\w") -> dict[str, str]:
    found = re.findall(prefix + _PROPERTY, text)
    return {name: value for name, one, other in found if (value := (one or other).strip())}


def _size_px(file: BinaryIO, header: Header) -> tuple[int, int]:
    """A DNG begins with a preview. Its picture is in a further directory, with a margin that is cropped off."""
    tags = header.exif
    if header.raw and tags.get(_SUBFILE):
        places = found if isinstance(found := tags.get(_SUB_IFDS, ()), tuple) else (found,)
        others = (_directory(file, _order(file), at, _WANTED) for at in places)
        stated = {_WIDTH: tags.get(40962, tags[_WIDTH]), _HEIGHT: tags.get(40963, tags[_HEIGHT])}
        tags = next((each for each in others if not each.get(_SUBFILE)), stated)
    crop = tags.get(_CROP_SIZE)
    width, height = crop if isinstance(crop, tuple) and len(crop) == 2 else (tags[_WIDTH], tags[_HEIGHT])
    return int(width), int(height)


def _read_gdal(header: Header) -> None:
    """GDAL writes each tag as text: fractions in brackets, and bytes in hexadecimal."""
    for name, text in _GDAL_ITEM.findall(str(header.exif.get(_GDAL, ""))):
        name, text = name.replace("_", ""), html.unescape(text).strip()
        tags, tag = (header.gps, _GPS_TAGS[name]) if name in _GPS_TAGS else (header.exif, _EXIF_TAGS.get(name))
        if tag is None or tag in tags:
            continue
        header.from_gdal = True
        with contextlib.suppress(ValueError):
            if tag in _TEXTS:
                tags[tag] = text
            elif name == "GPSAltitudeRef":
                tags[tag] = bytes([int(text, 16)])
            else:
                numbers = tuple(float(part.strip("()")) for part in text.split())
                tags[tag] = numbers[0] if len(numbers) == 1 else numbers


def _order(file: BinaryIO) -> str:
    file.seek(0)
    return {b"II": "<", b"MM": ">"}[file.read(2)]


def _read_tiff(file: BinaryIO, header: Header) -> None:
    order = _order(file)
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
        elif 0 < count <= (16 if tag == _SUB_IFDS else 4):
            numbers = struct.unpack(order + _SHAPES[kind] * count, raw[:size])
            if kind in (5, 10):
                numbers = tuple(a / b if b else 0.0 for a, b in zip(numbers[::2], numbers[1::2], strict=True))
            values[tag] = numbers[0] if count == 1 else numbers
    return values
