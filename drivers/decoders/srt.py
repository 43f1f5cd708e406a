"""The `srt` protocol: the telemetry that DJI and Autel aircraft write as a video's subtitles, in many dialects."""

import math
import re
from datetime import UTC, datetime

from drivers.decoders.base import Settings
from drivers.decoders.cross_checks import BAROMETER_M, DATUM_M, UNKNOWN_FOV, YawWatch
from drivers.decoders.lines import LineDecoder
from drivers.messages import Event, Gimbal, Position, Problem, unused
from drivers.text import decode_legacy

CUE = re.compile(rb"(\d\d):(\d\d):(\d\d)[,.](\d{3}) *-->")
_N = r"(-?\d{1,6}(?:\.\d{1,12})?)"
_GAP = r"[^-\d,]{0,4}, ?"  # with a degree sign in any encoding
_DATE = re.compile(r"(20\d\d)[-.](\d\d?)[-.](\d\d?) (\d\d?):(\d\d):(\d\d)(?:[.,](\d{3}))?")
_FIELD = re.compile(rf"\b([a-z_]{{3,12}}) ?: ?{_N}")
_GPS = re.compile(rf"(?:GPS|RTK) ?\({_N}, ?{_N}, ?[-\d.]+(M?)\)")
_HOME, _ABOVE = re.compile(rf"HOME ?\([^)]{{0,40}}, ?{_N}m\)"), re.compile(rf"(?:\bH |BAROMETER:){_N}")
_AUTEL = re.compile(rf"GPS ?\(([EW]): ?{_N}, ?([NS]): ?{_N}, ?{_N} ?m\)")
_GIMBAL, _AIRCRAFT = (re.compile(rf"{whose}\.PRY ?\({_N}{_GAP}{_N}{_GAP}{_N}[^-\d,)]{{0,4}}\)") for whose in "GF")
_CUT = re.compile(r"\[[^][]*$")
_WIDE_MM = 24.0  # the lens that most of DJI's cameras zoom from
_MOST_BYTES = 4096
_NO_ANGLES = "these subtitles have no gimbal angles, so they give the path and can place no pixel"
_NO_DATE = "these subtitles have no date, so times count from the video's start; time_offset_s on the source dates them"
_NO_ZONE = "the subtitles' time has no zone, so it is guessed from the longitude; set utc_offset_h on the source"
_ZOOM_GUESSED = "these subtitles do not show whether focal_len has the digital zoom in it; it is taken not to"


class SrtDecoder(LineDecoder):
    """`start` is the time of the video's first frame, once a cue has given a position.

    Where the cues' time steps back, another video begins.
    """

    def __init__(self, settings: Settings | None = None, date_hint: float | None = None) -> None:
        super().__init__(settings, date_hint)
        self._cue_s: float | None = None
        self._text, self._latest_s, self._had_lens = "", -math.inf, False
        self._held: Position | None = None
        self._begin_video()

    def _begin_video(self) -> None:
        self.start: float | None = None
        self._last = math.nan, math.nan, -math.inf
        self._watch: YawWatch | None = None
        self._zoom = _DigitalZoom()

    def read(self, line: bytes) -> list[Event]:
        if b"-->" not in line:
            self._text = " ".join([self._text, *decode_legacy(line).replace("−", "-").split()])[:_MOST_BYTES]
            return []
        events = self._close()
        if not (cue := CUE.search(line)):
            return [*events, Problem("malformed", "the cue's time must be written as 00:01:02,345", self.line)]
        self._cue_s = int(cue[1]) * 3600 + int(cue[2]) * 60 + int(cue[3]) + int(cue[4]) / 1000
        if self._cue_s < self._latest_s or self._cue_s == self._latest_s == 0:
            events += self._last_position()
            self._begin_video()
        self._latest_s = self._cue_s
        return events

    def flush(self, now: float | None = None) -> list[Event]:
        return super().flush(now) + self._close() + self._last_position()

    def _last_position(self) -> list[Event]:
        held, self._held = self._held, None
        return [held] if held else []

    def _close(self) -> list[Event]:
        text, cue_s, self._text, self._cue_s = self._text, self._cue_s, "", None
        if cue_s is None:
            return []
        self.count("cue")
        text = _CUT.sub("", text)  # a number that was cut short would still be one
        fields = dict(reversed(_FIELD.findall(text)))  # a cue that has lost its time runs on from this one
        lat, lon = fields.get("latitude"), fields.get("longitude") or fields.get("longtitude")
        if gps := _GPS.search(text):  # only the dialect with a unit on its third number has the latitude first
            lat, lon = (gps[1], gps[2]) if gps[3] else (gps[2], gps[1])
        elif autel := _AUTEL.search(text):
            lon, lat = (f"-{autel[k + 1].lstrip('-')}" if autel[k] in "WS" else autel[k + 1] for k in (1, 3))
        if lat is None or lon is None or not (float(lat) or float(lon)):
            return [
                unused("the subtitles have no position" if lat is None else "the aircraft has no GPS fix", "position")
            ]
        if abs(float(lat)) > 90 or abs(float(lon)) > 180:
            return [Problem("malformed", f"latitude {lat} and longitude {lon} are out of range", self.line)]
        if "." not in lat or "." not in lon:
            cause = f"latitude {lat} and longitude {lon} need decimals after a point, not a comma"
            return [Problem("malformed", cause, self.line)]
        events = self._date(text, cue_s, float(lon)) if self.start is None else []
        time = round((self.start or 0.0) + cue_s, 6)
        return events + self._position(text, fields, lat, lon, time) + self._gimbal(text, fields, time)

    def _date(self, text: str, cue_s: float, lon_deg: float) -> list[Event]:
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
        autel = _AUTEL.search(text)
        own = autel[5] if autel else fields.get("abs_alt") or fields.get("altitude")
        height_m = float(own) if own else None
        if height_m is None and above and (home := _HOME.search(text)):
            height_m = float(home[1]) + float(above)
        height_m, datum = height_m if abs(height_m or 0) < 10_000 else None, self.settings.height_datum
        hae_m, msl_m = (height_m, None) if datum == "ellipsoid" else (None, height_m)
        rounding_m = 32_000 * 10.0 ** -len(lat.partition(".")[2])
        sigmas = round(math.hypot(2.5, rounding_m), 2), (None if datum else DATUM_M) if autel else BAROMETER_M
        above_m = float(above) if above and abs(float(above)) < 10_000 else None
        self._held = Position(
            float(lat),
            float(lon),
            hae_m,
            msl_m,
            time,
            *sigmas,
            above_takeoff_m=above_m,
            barometric=not autel and above_m is not None,
        )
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
        # The dialect that calls the heading drone_yaw is that of the cameras that pan.
        heading_deg = float(found[3]) if (found := _AIRCRAFT.search(text)) else None
        self._watch = self._watch or YawWatch(may_pan=not _AUTEL.search(text))
        believed, sigma_deg, words = self._watch.judge((az, el, roll), heading_deg, time)
        if not believed:
            return [unused(words, "gimbal")]
        focal_mm, sure = self._zoom.focal_mm(fields)
        # A video keeps the width of a 4:3 sensor.
        hfov_deg = 2 * math.degrees(math.atan(17.3 / focal_mm)) if 5 < focal_mm < 1e5 else None
        fov = (
            UNKNOWN_FOV if self._had_lens and not (hfov_deg or self._zoom.heard) else None
        )  # or the last video's stands
        self._had_lens |= bool(hfov_deg)
        notices = (self.notice(words) if words else []) + ([] if sure else self.notice(_ZOOM_GUESSED))
        return [*notices, Gimbal(*believed, time, None, fov, hfov_deg, relative_to="earth", sigma_az_deg=sigma_deg)]


class _DigitalZoom:
    """Some cameras count it into `focal_len`: those that write `dzoom`, and those whose focal length moves with it."""

    def __init__(self) -> None:
        self.heard = False
        self._inside: bool | None = None
        self._before = _WIDE_MM, 1.0

    def focal_mm(self, fields: dict[str, str]) -> tuple[float, bool]:
        """The 35 mm equivalent with the zoom in it, or 0; and whether that is sure."""
        # Older cameras write tenths of a millimetre, and ten-thousandths.
        focal, zoom = fields.get("focal_len", "0"), float(fields.get("dzoom_ratio", 1))
        focal_mm, zoom = float(focal) / (1 if "." in focal else 10), max(zoom / (1e4 if zoom >= 1000 else 1), 1.0)
        if focal_mm <= 0:
            return 0.0, True
        self.heard, grown, zoomed = True, focal_mm / self._before[0], zoom / self._before[1]
        if moved := abs(math.log(zoomed)) > 0.05:
            if abs(math.log(grown / zoomed)) < 0.02:
                self._inside = True
            elif grown == 1:
                self._inside = False
        if moved or zoom == 1:
            self._before = focal_mm, zoom
        inside = "dzoom" in fields or self._inside
        return focal_mm * (1 if inside else zoom), inside is not None or zoom < 1.05
