"""Each camera's field of view, or why it is not known, and its tracker. One camera is followed."""

import math
from dataclasses import dataclass
from typing import Any

from drivers.decoders.base import Settings
from drivers.decoders.mavlink.frames import CAMERAS, OURS, PAYLOADS, REQUEST_MESSAGE
from drivers.messages import Event, Gimbal, Observation, Problem, unused

_HAS_ZOOM = 64  # CAMERA_CAP_FLAGS_HAS_BASIC_ZOOM
_WIDEST_LEVEL, _SAME_LEVEL = 1.0, 0.5  # a zoom level is a percentage of a range that is not stated
_SILENT_BEATS = 10  # heartbeats, after which a camera has had time to answer
_REMEDY = 'have it send CAMERA_FOV_STATUS, send zoom_ratio from another source, or set lens = "fixed" on the source'
_ASSUMED = (
    "a MAVLink camera says nothing of its zoom, so the config's field of view is used; "
    'set lens = "zoom" or "fixed" on the source'
)


@dataclass(slots=True)
class _Camera:
    own_voice: bool
    """Otherwise an autopilot speaks for it, and repeats a parameter whatever the zoom."""
    view: tuple[float, float | None] | None = None
    views: int = 0
    blank: bool = False
    """Its last field of view was no number."""
    level: float | None = None
    level_of_view: float | None = None
    has_zoomed: bool = False
    """Until then a level of 0 may be a field that is never set."""
    can_zoom: bool | None = None
    polled: bool = False
    beats: int = 0

    @property
    def real(self) -> bool:
        return self.own_voice and self.view is not None

    def doubt(self, zoom_lens: bool) -> str | None:
        """Why its field of view is not known. A camera that gives no sign of a zoom has the config's lens."""
        if self.real:
            if self.blank:
                return "reports its field of view as unknown"
            moved = abs((self.level or 0.0) - (self.level_of_view or 0.0)) > _SAME_LEVEL
            return "has zoomed since it last reported its field of view" if moved else None
        if (self.level or 0.0) > _WIDEST_LEVEL:
            return "is zoomed, to a level that gives no field of view"
        if self.has_zoomed or (self.level is not None and not self.own_voice):
            return None
        if self.blank:
            return "reports its field of view as unknown"
        if zoom_lens or self.can_zoom or (self.polled and self.can_zoom is None):
            return "may be zoomed, and has not reported its field of view"
        return None


class Cameras:
    def __init__(self, settings: Settings) -> None:
        self._lens, self._chosen = settings.lens, settings.camera_id
        self._settled = settings.camera_id is not None
        """The camera was chosen for good, by the user or because it tracks."""
        self._cameras: dict[int, _Camera] = {}
        """By an id of one byte."""
        self._doubt: str | None = None

    def on_camera_fov_status(self, m: Any, time: float | None) -> list[Event]:
        camera, (hfov, vfov) = self._camera(m), (fov if 0.001 <= fov <= 179 else None for fov in (m.hfov, m.vfov))
        camera.blank = camera.own_voice and not hfov
        if not hfov:
            return self._report(time)
        camera.view, camera.views, camera.level_of_view = (hfov, vfov), camera.views + 1, camera.level
        events = self._report(time, _id_of(m))
        return events if _id_of(m) == self._chosen else [*events, self._other_camera(m)]

    def on_camera_settings(self, m: Any, time: float | None) -> list[Event]:
        if not math.isfinite(m.zoomLevel):
            return []
        camera = self._camera(m)
        camera.level_of_view = m.zoomLevel if camera.level is None else camera.level_of_view
        camera.level, camera.has_zoomed = m.zoomLevel, camera.has_zoomed or m.zoomLevel > _WIDEST_LEVEL
        return self._report(time)

    def on_camera_information(self, m: Any, time: float | None) -> list[Event]:
        if m.get_srcComponent() in PAYLOADS:
            self._camera(m).can_zoom = bool(m.flags & _HAS_ZOOM)
        return self._report(time)

    def on_command_ack(self, m: Any, time: float | None) -> list[Event]:
        if m.command == REQUEST_MESSAGE and m.target_component == OURS:
            self._camera(m).polled = True
        return self._report(time)

    def on_heartbeat(self, m: Any, time: float | None) -> list[Event]:
        (camera := self._camera(m)).beats += 1
        events = self._report(time)
        silent = camera.beats == _SILENT_BEATS and camera.can_zoom is None and not (camera.view or camera.has_zoomed)
        assumed = silent and _id_of(m) == self._chosen and not (self._lens or self._doubt)
        return [*events, Problem("notice", _ASSUMED)] if assumed else events

    def on_camera_tracking_image_status(self, m: Any, time: float | None) -> list[Event]:
        if not m.tracking_status & 0b1011 or not m.tracking_mode:
            return []
        if m.tracking_status & 0b1011 != 1:
            return [unused("the camera's tracker has failed, or is coasting on a prediction")]
        camera, events = self._camera(m), list[Event]()
        if not self._settled and (camera.view or not any(each.real for each in self._cameras.values())):
            changed, self._chosen, self._settled = _id_of(m) != self._chosen, _id_of(m), True
            events += self._report(time, self._chosen if changed and camera.view else None)
        if _id_of(m) != self._chosen:
            return [self._other_camera(m)]
        box_centre = (m.rec_top_x + m.rec_bottom_x) / 2, (m.rec_top_y + m.rec_bottom_y) / 2
        x, y = box_centre if m.tracking_mode == 2 else (m.point_x, m.point_y)
        if not (0 <= x <= 1 and 0 <= y <= 1):
            return [*events, unused("the camera's tracker gives no place in the image")]
        return [*events, Observation(x, y, time=time, unit_image=True)]

    def before_any_is_heard(self, time: float | None) -> list[Event]:
        """A lens that is known to zoom is in doubt from the start."""
        return self._report(time) if self._lens == "zoom" and not self._cameras else []

    def _camera(self, m: Any) -> _Camera:
        camera = self._cameras.setdefault(_id_of(m), _Camera(False))
        camera.own_voice |= m.get_srcComponent() in PAYLOADS
        return camera

    def _doubt_of(self, camera: _Camera) -> str | None:
        return None if self._lens == "fixed" else camera.doubt(self._lens == "zoom")

    def _rank(self, number: int) -> tuple[bool, ...]:
        camera = self._cameras[number]
        doubted = self._doubt_of(camera) is not None
        return camera.real, camera.own_voice and doubted, camera.view is not None, doubted, number == self._chosen

    def _report(self, time: float | None, fresh: int | None = None) -> list[Event]:
        """The followed camera's state, if it has changed, or if that camera is the one with a `fresh` view."""
        if not self._settled:
            self._chosen = max(self._cameras, key=self._rank, default=None)
        camera = self._cameras.get(self._chosen or 0) or _Camera(False)
        before, self._doubt = self._doubt, self._doubt_of(camera)
        if before == self._doubt and (fresh is None or fresh != self._chosen):
            return []
        why = self._doubt and f"the camera {self._doubt}; {_REMEDY}"
        hfov, vfov = camera.view if camera.view and not (why and camera.real) else (None, None)
        repeats = camera.real and self._lens != "fixed" and (camera.polled or camera.views > 1 or self._lens == "zoom")
        lens = {"hfov_deg": hfov, "vfov_deg": vfov, "fixed_fov": not camera.real, "why_no_fov": why}
        return [Gimbal(None, None, None, time, **lens, fov_repeats=repeats)]  # type: ignore[arg-type]

    def _other_camera(self, m: Any) -> Problem:
        return unused(f"camera {self._chosen} is used, not {_id_of(m)}; set camera_id on the source to choose")


def is_of_camera(m: Any) -> bool:
    """Every component sends heartbeats and acknowledgements."""
    return m.get_type().startswith("CAMERA_") or m.get_srcComponent() in CAMERAS


def _id_of(m: Any) -> int:
    return int(getattr(m, "camera_device_id", 0) or m.get_srcComponent())
