"""Finds the photos, the video and the detectors' files among a replay's paths."""

import logging
import re
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from drivers.extras import MissingExtra
from drivers.logfile import LogFile, UnreadableLog
from drivers.messages import Problem
from drivers.pictures.album import Album, Derived
from drivers.pictures.boxes import Kind, kind_of, read_boxes
from drivers.pictures.frames import start_of_subtitles, subtitles_of
from drivers.pictures.headers import is_photo
from drivers.pictures.video import Video, is_video
from fusion.config.schema import Camera, Config, Source

log = logging.getLogger("fusion")

Logs = dict[str, tuple[Source, LogFile]]
_SIGHTINGS = re.compile(rb"(?i)x_px|box_px")


@dataclass(slots=True)
class Media:
    photos: list[Path] = field(default_factory=list)
    films: list[Path] = field(default_factory=list)
    """Videos that hold no telemetry themselves."""
    boxes: dict[Path, Kind] = field(default_factory=dict)

    def paths(self) -> list[Path]:
        return [*self.photos, *self.films, *self.boxes]

    def take(self, loose: dict[Path, bool]) -> dict[Path, bool]:
        """Gives back what may be logs, with each video's subtitles."""
        rest: dict[Path, bool] = {}
        for path, named in loose.items():
            with path.open("rb") as file:
                head = file.read(4096)
            if is_photo(head):
                self.photos.append(path)
            elif head[4:8] == b"ftyp":
                if not (subtitles := subtitles_of(path)) and len(loose) == 1:
                    raise UnreadableLog(f"{path}: nothing usable; it is an MP4 video, which needs its .SRT beside it")
                self.films.append(path)
                rest |= {subtitles: True} if subtitles else {}
            elif kind := kind_of(head):
                self.boxes[path] = kind
            else:
                rest[path] = named
        labels = {path.parent for path, kind in self.boxes.items() if kind == "yolo"}
        return {  # a frame with nothing in it has an empty file
            path: named
            for path, named in rest.items()
            if not (path.parent in labels and (path.name == "classes.txt" or not path.stat().st_size))
        }


def open_album(media: Media, logs: Logs, config: Config) -> tuple[Album, Config]:
    """Adds to the logs, and gives the config with those sources and with the pictures' cameras."""
    album, cameras = Album(), dict(config.camera)
    if media.photos:
        source = replace(config.source.get("photos") or Source(url="-"), url="photos", protocol="json")
        logs["photos"], album.offset_s = (source, album.add_photos(media.photos, source)), source.time_offset_s
        cameras |= _cameras_of(album, config)
    _open_video(album, media, logs)
    if album.video is not None and len(cameras) < 2:
        name, camera = next(iter(cameras.items()), ("eoir", Camera()))
        cameras[name] = replace(camera, size_px=camera.size_px or album.video.size_px)
    for kind in sorted(set(media.boxes.values())):
        paths = [path for path, own in media.boxes.items() if own == kind]
        source = replace(config.source.get("boxes") or Source(url="-"), url="boxes", protocol="json")
        logs[f"{kind} boxes"] = source, _boxes(album, paths, kind)
    if any(file.format.protocol in ("json", "csv") and _SIGHTINGS.search(file.head) for _, file in logs.values()):
        for name, (source, file) in logs.items():  # two detectors on one camera would each make every object
            if source.protocol == "klv" and source.klv_detections is None:
                logs[name] = replace(source, klv_detections=False), file
    return album, replace(config, source={name: source for name, (source, _) in logs.items()}, camera=cameras)


def _cameras_of(album: Album, config: Config) -> dict[str, Camera]:
    """A camera of the config that has the same name keeps its settings."""
    cameras = {}
    for name, photo in {photo.camera: photo for photo in album.photos}.items():
        camera, optics = config.camera.get(name, Camera()), photo.optics
        if optics and optics.centre_px and not (camera.focal_px or camera.fov_deg):
            camera = replace(camera, size_px=photo.size_px, **optics._asdict())
        cameras[name] = replace(camera, size_px=camera.size_px or photo.size_px, gimbal="earth")
    return cameras


def _open_video(album: Album, media: Media, logs: Logs) -> None:
    streams = {p: s for s, file in logs.values() if s.protocol == "klv" and is_video(file.head) for p in file.paths}
    if len(videos := [*media.films, *streams]) != 1:
        album.no_video = "several videos are replayed with it; take them one at a time" if videos else album.no_video
        return
    try:
        album.video = video = Video(videos[0])
    except (ValueError, MissingExtra) as error:
        album.no_video = f"{videos[0].name}: {error}"
        if media.films:
            log.warning("%s", album.no_video)
        return
    source = streams.get(video.path)
    for own, file in logs.values():
        if own.protocol == "srt":
            source, video.start = own, start_of_subtitles(file.path, own)
    album.offset_s = source.time_offset_s if source else 0.0


def _boxes(album: Album, paths: list[Path], kind: Kind) -> Derived:
    """In order of their pictures, however the file has them."""
    classes = paths[0].with_name("classes.txt")
    names = classes.read_text(encoding="utf-8-sig", errors="replace").splitlines() if classes.is_file() else []
    whose = album.whose(path.stem for path in paths if kind == "yolo")
    rows = [row for path in paths for row in read_boxes(path, kind, whose, names)]
    return Derived(paths, sorted(rows, key=lambda row: -1 if isinstance(row, Problem) else row.get("frame", 0)))
