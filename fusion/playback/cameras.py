"""The cameras of one aircraft's photos and videos. No picture borrows another kind's lens."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

from msgspec.structs import replace

from drivers.logfile import LogFile
from drivers.pictures.album import Picture
from drivers.pictures.film import Film
from drivers.pictures.photo import Photo
from fusion.config.schema import PHOTOS, Camera, Config, Source
from fusion.playback.merge import start_of

Logs = dict[str, tuple[Source, LogFile]]

_OVERLAP_S = 2.0  # subtitles with whole seconds make the parts of one recording seem to overlap by up to one


def name_cameras(config: Config, logs: Logs, pictures: Sequence[Picture]) -> Config:
    """Gives each video and log its camera, and joins the logs of videos that follow each other on one camera.

    A camera of the config keeps its settings. It is a photo's by its name, and a video's if its source names it or
    it is the only one left.
    """
    cameras = dict(config.camera)
    photos = {photo.camera: photo for photo in pictures if isinstance(photo, Photo)}
    spare = [name for name in cameras if name not in photos]
    for name, photo in photos.items():
        camera, optics = cameras.get(name, Camera()), photo.optics
        if optics and optics.centre_px and not (camera.focal_px or camera.fov_deg):
            camera = replace(camera, size_px=photo.size_px, **optics._asdict())
        cameras[name] = replace(camera, size_px=camera.size_px or photo.size_px, gimbal="earth")
    reels = _reels([film for film in pictures if isinstance(film, Film)], logs)
    for reel in reels:
        film = reel[0]
        own = logs[film.log][0].camera if film.log else None
        fitting = [n for n in spare if not reels[1:] or n == film.lens or cameras[n].size_px == film.video.size_px]
        if not own and len(fitting) > 1 and not reels[1:]:
            continue  # its sightings must say which
        usual = "eoir" if not (cameras or reels[1:]) else "-".join(filter(None, ("video", film.lens)))
        numbered = (usual + f"-{count}" * (count > 1) for count in itertools.count(1))
        name = own or (fitting[0] if len(fitting) == 1 else next(each for each in numbered if each not in cameras))
        camera, spare = cameras.get(name, Camera()), [each for each in spare if each != name]
        cameras[name] = replace(camera, size_px=camera.size_px or film.video.size_px)
        _join(reel, name, logs)
    # Other logs name no camera, and are about the video if there is one.
    if first := next((reel[0].camera for reel in reels if reel[0].camera), None):
        logs |= {n: (replace(s, camera=first), f) for n, (s, f) in logs.items() if n != PHOTOS and not s.camera}
    elif photos:
        _set_subtitles_apart(logs, cameras, spare)
    return replace(config, camera=cameras, source={})


def _reels(films: Sequence[Film], logs: Logs) -> list[list[Film]]:
    """Videos of one lens, size and settings, in order, of which no two run at once."""
    kinds = defaultdict[object, list[list[Film]]](list)
    for film in sorted(films, key=lambda film: _span(film)[0]) if films[1:] else films:
        settings = repr(replace(logs[film.log][0], url="")) if film.log else None
        own = kinds[film.lens, film.video.size_px, settings]
        follows = (r for r in own if r[-1].log == film.log or _span(r[-1])[1] < _span(film)[0] + _OVERLAP_S)
        if not (reel := next(follows, None)):
            own.append(reel := [])
        reel.append(film)
    return [reel for own in kinds.values() for reel in own]


def _span(film: Film) -> tuple[float, float]:
    return (film.time_of(0), film.time_of(len(film.video) - 1)) if len(film.video) else (film.video.start,) * 2


def _join(reel: Sequence[Film], camera: str, logs: Logs) -> None:
    names = list(dict.fromkeys(film.log for film in reel if film.log))
    for film in reel:
        film.camera, film.log = camera, names[0] if names else None
    if names:
        (source, first), later = logs[names[0]], [logs.pop(name)[1] for name in names[1:]]
        paths = [path for file in (first, *later) for path in file.paths]
        contents = {path: data for file in (first, *later) for path, data in file.contents.items()}
        file = LogFile(paths[0], source.protocol, paths[1:], contents) if later else first
        logs[names[0]] = replace(source, camera=camera), file


def _set_subtitles_apart(logs: Logs, cameras: dict[str, Camera], spare: Sequence[str]) -> None:
    """Where their video is not given, their angles and lens are still not a photo's."""
    for name, (source, file) in logs.items():
        if source.protocol == "srt" and not source.camera and start_of(file) is not None:
            cameras.setdefault(camera := spare[0] if len(spare) == 1 else "video", Camera())
            logs[name] = replace(source, camera=camera), file
