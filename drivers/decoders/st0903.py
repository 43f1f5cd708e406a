"""What a turret's own detector found: MISB ST 0903, as it is nested in ST 0601."""

from collections.abc import Iterator

from drivers.decoders.ber import Cut, items, length_at, number_at
from drivers.messages import Event, Observation, Problem, unused

_WIDTH, _HEIGHT, _OWN_FOV, _SERIES = 8, 9, 11, 101
_CENTROID, _TOP_LEFT, _BOTTOM_RIGHT, _CONFIDENCE, _ROW, _COLUMN = 1, 2, 3, 5, 19, 20


class Detections:
    """The frame's size need not be repeated."""

    def __init__(self) -> None:
        self._width = self._height = 0

    def read(self, body: bytes, time: float | None, hfov_deg: float | None) -> list[Event]:
        tags = dict(items(body))
        self._width, self._height = _whole(tags, _WIDTH) or self._width, _whole(tags, _HEIGHT) or self._height
        own_deg = _whole(tags, _OWN_FOV) / 128  # its mapping of 0 to 180° on two bytes
        cause = None
        if own_deg and hfov_deg and abs(own_deg / hfov_deg - 1) > 0.03:
            cause = "the ST 0903 detections are from another lens than the ST 0601 metadata"
        elif not (self._width and self._height):
            cause = "the ST 0903 detections do not say the size of their frame"
        return [unused(cause) if cause else self._sighting(*pack, time) for pack in _packs(tags.get(_SERIES, b""))]

    def _sighting(self, name: int, tags: dict[int, bytes], time: float | None) -> Event:
        """Pixels are numbered from 1, row by row."""
        row, column = float(_whole(tags, _ROW) - 1), float(_whole(tags, _COLUMN) - 1)
        numbers = (
            [_whole(tags, _CENTROID)] if _CENTROID in tags else [_whole(tags, _TOP_LEFT), _whole(tags, _BOTTOM_RIGHT)]
        )
        if all(numbers):
            row, column = (
                sum(part) / len(numbers) for part in zip(*(divmod(n - 1, self._width) for n in numbers), strict=True)
            )
        if not (0 <= row < self._height and 0 <= column < self._width):
            return Problem("malformed", "an ST 0903 detection has no pixel in its frame", sighting=True, time=time)
        confidence = min(_whole(tags, _CONFIDENCE), 100) / 100 if _CONFIDENCE in tags else None
        x, y = (column + 0.5) / self._width, (row + 0.5) / self._height
        aspect = min(max(self._width / self._height, 0.01), 100.0)
        return Observation(x, y, time=time, id=name, confidence=confidence, unit_image=True, image_aspect=aspect)


def _packs(series: bytes) -> Iterator[tuple[int, dict[int, bytes]]]:
    at = 0
    try:
        while at < len(series):
            length, start = length_at(series, at)
            at = start + length
            name, first = number_at(series[start:at], 0)
            yield name, dict(items(series[start:at], first))
    except Cut:
        return


def _whole(tags: dict[int, bytes], tag: int) -> int:
    return int.from_bytes(tags.get(tag, b"")[:6])
