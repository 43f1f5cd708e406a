"""The `srt` protocol: the telemetry that DJI aircraft write as a video's subtitles, in its several dialects."""

import math
import re
from datetime import UTC, datetime

from drivers.decoders.base import Settings
from drivers.decoders.lines import LineDecoder
from drivers.messages import Event, Gimbal, Position, Problem, unused

CUE = re.compile(rb"(\d\d):(\d\d):(\d\d)[,.](\d{3}) *-->")
_N = r"(-?\d{1,6}(?:\.\d{1,12})?)"
_DATE = re.compile(r"(20\d\d)[-.](\d\d?)[-.](\d\d?) (\d\d?):(\d\d):(\d\d)(?:[.,](\d{3}))?")
_FIELD = re.compile(rf"\b([a-z_]{{3,12}}) ?: ?{_N}")
_GPS = re.compile(rf"(?:GPS|RTK) ?\({_N}, ?{_N}, ?[-\d.]+(M?)\)")
_HOME, _ABOVE = re.compile(rf"HOME ?\([^)]{{0,40}}, ?{_N}m\)"), re.compile(rf"(?:\bH |BAROMETER:){_N}")
_GIMBAL = re.compile(rf"G\.PRY ?\({_N}[^-\d]{{1,5}}{_N}[^-\d]{{1,5}}{_N}")
_BAROMETER_M = 100.0  # their "absolute" height follows the weather, and has been seen 170 m off
_MOST_BYTES = 4096
_NO_ANGLES = "these subtitles have no gimbal angles, so they give the path and can place no pixel"
_NO_DATE = "these subtitles have no date, so times count from the video's start; time_offset_s on the source dates them"
_NO_ZONE = "the subtitles' time has no zone, so it is guessed from the longitude; set utc_offset_h on the source"


class SrtDecoder(LineDecoder):
    """`start` is the time of the video's first frame, once a cue has given a position."""

    def __init__(self, settings: Settings | None = None, date_hint: float | None = None) -> None:
        super().__init__(settings, date_hint)
        self.start: float | None = None
        self._cue_s: float | None = None
        self._text, self._last = "", (math.nan, math.nan, -math.inf)
        self._held: Position | None = None

    def read(self, line: bytes) -> list[Event]:
        if not (cue := CUE.search(line)):
            self._text = f"{self._text} {line.decode(errors='replace')}"[:_MOST_BYTES]
            return []
        events = self._close()
        self._cue_s = int(cue[1]) * 3600 + int(cue[2]) * 60 + int(cue[3]) + int(cue[4]) / 1000
        return events

    def flush(self, now: float | None = None) -> list[Event]:
        events = super().flush(now) + self._close()
        held, self._held = self._held, None
        return [*events, held] if held else events

    def _close(self) -> list[Event]:
        text, cue_s, self._text, self._cue_s = self._text, self._cue_s, "", None
        if cue_s is None:
            return []
        self.count("cue")
        fields = dict(_FIELD.findall(text))
        lat, lon = fields.get("latitude"), fields.get("longitude") or fields.get("longtitude")
        if gps := _GPS.search(text):  # only the dialect with a unit on its third number has the latitude first
            lat, lon = (gps[1], gps[2]) if gps[3] else (gps[2], gps[1])
        if lat is None or lon is None or not (float(lat) or float(lon)):
            return [
                unused("the subtitles have no position" if lat is None else "the aircraft has no GPS fix", "position")
            ]
        if abs(float(lat)) > 90 or abs(float(lon)) > 180:
            return [Problem("malformed", f"latitude {lat} and longitude {lon} are out of range", self.line)]
        events = self._begin(text, cue_s, float(lon)) if self.start is None else []
        time = round((self.start or 0.0) + cue_s, 6)
        return events + self._position(text, fields, lat, lon, time) + self._gimbal(text, fields, time)

    def _begin(self, text: str, cue_s: float, lon_deg: float) -> list[Event]:
        offset_h, date = self.settings.utc_offset_h, _DATE.search(text)
        try:
            year, month, day, hour, minute, second, ms = (int(part or 0) for part in (date.groups() if date else ()))
            local = datetime(year, month, day, hour, minute, second, 1000 * ms, UTC).timestamp()
        except ValueError:
            self.start = 0.0
            return self.notice(_NO_DATE)
        self.start = local - cue_s - 3600 * (round(lon_deg / 15) if offset_h is None else offset_h)
        return self.notice(_NO_ZONE) if offset_h is None else []

    def _position(self, text: str, fields: dict[str, str], lat: str, lon: str, time: float) -> list[Event]:
        """Each frame repeats the last fix, which is true only when it is new."""
        above = fields.get("rel_alt") or ((found := _ABOVE.search(text)) and found[1])
        height_m = float(own) if (own := fields.get("abs_alt") or fields.get("altitude")) else None
        if height_m is None and above and (home := _HOME.search(text)):
            height_m = float(home[1]) + float(above)
        height_m, datum = height_m if abs(height_m or 0) < 10_000 else None, self.settings.height_datum
        hae_m, msl_m = (height_m, None) if datum == "ellipsoid" else (None, height_m)
        rounding_m = 32_000 * 10.0 ** -len(lat.partition(".")[2])
        sigmas = round(math.hypot(2.5, rounding_m), 2), None if datum else _BAROMETER_M
        above_m = float(above) if above and abs(float(above)) < 10_000 else None
        self._held = Position(float(lat), float(lon), hae_m, msl_m, time, *sigmas, above_takeoff_m=above_m)
        if (float(lat), float(lon)) == self._last[:2] and 0 <= time - self._last[2] < 0.5:
            return []
        self._last, position, self._held = (float(lat), float(lon), time), self._held, None
        return [position]

    def _gimbal(self, text: str, fields: dict[str, str], time: float) -> list[Event]:
        angles = [fields.get(f"gb_{name}") for name in ("yaw", "pitch", "roll")]
        if found := _GIMBAL.search(text):
            angles = [found[3], found[1], found[2]]
        if angles[0] is None or angles[1] is None:
            return [unused(_NO_ANGLES, "gimbal")]
        az, el, roll = (math.remainder(float(angle or 0), 360) for angle in angles)
        focal, zoom = fields.get("focal_len", "0"), fields.get("dzoom_ratio", "1.0")
        # Without a point, they are tenths of a millimetre and ten-thousandths. A video keeps a 4:3 sensor's width.
        focal_mm = float(focal) / (1 if "." in focal else 10) * max(float(zoom) / (1 if "." in zoom else 1e4), 1.0)
        hfov_deg = 2 * math.degrees(math.atan(17.3 / focal_mm)) if 5 < focal_mm < 1e5 else None
        return [Gimbal(az, el, roll, time, hfov_deg=hfov_deg, relative_to="earth")]
