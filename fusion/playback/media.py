"""A replay's photos, videos and boxes as logs: one set of logs and cameras for each aircraft."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from drivers.decoders import make_decoder
from drivers.decoders.base import Settings
from drivers.extras import MissingExtra
from drivers.logfile import LogFile, UnreadableLog
from drivers.messages import Attitude, Event, Gimbal, Message, Observation, Position, Problem, Range
from drivers.pictures.aircraft import Aircraft, Series, Waypoint, aircraft_of, series_of, waypoint_of
from drivers.pictures.album import Album, Picture
from drivers.pictures.card import Card
from drivers.pictures.derived import Derived
from drivers.pictures.detections import Box, Kind, read_boxes
from drivers.pictures.film import Film, fingerprint_of_file, start_of_subtitles, subtitles_of
from drivers.pictures.names import Refused
from drivers.pictures.owners import Owned, Owners, problem_of
from drivers.pictures.photo import Photo
from drivers.pictures.roll import moments, unaimed
from drivers.pictures.sightings import Sightings, dated
from drivers.pictures.video import is_video
from fusion.config.schema import BOXES, PHOTOS, Config, Source
from fusion.playback.cameras import Logs, name_cameras

log = logging.getLogger("fusion")

Dating = Callable[[Observation], Observation | Problem | None]
"""Gives an observation its picture's time and camera. None is one that belongs to another aircraft."""

_SIGHTINGS = re.compile(rb"(?i)x_px|box_px")
_NAMES_PICTURES = re.compile(rb"(?i)\b(file|frame)\b")
_WHOSE = "it has only a time, and not exactly one aircraft was flying then; give it its file"


@dataclass(slots=True, eq=False)
class Share:
    """One aircraft's part of a replay."""

    aircraft: Aircraft
    config: Config
    logs: Logs = field(default_factory=dict)
    pictures: list[Picture] = field(default_factory=list)
    datings: dict[str, Dating] = field(default_factory=dict)
    has_other_logs: bool = False
    has_navigation: bool = False
    """In those logs. It may give what a photo lacks."""


class Media:
    """First `telemetry`, whose files then get their settings as any log does; then `share_out`."""

    def __init__(self, card: Card) -> None:
        self.card, self.album = card, Album(card.left_out)
        self._videos: dict[Path, list[Path]] = {}
        """Each video and its copies, by the file with its telemetry."""
        self._undated: list[Path] = []
        self._shares: dict[Picture, Share] = {}

    def telemetry(self) -> Iterator[LogFile]:
        """Each video's subtitles, beside it or within it."""
        known: dict[object, list[Path]] = {}
        beside = {(path.parent, path.name.lower()): path for path in self.card.logs}  # a card ignores the case
        for path in self.album.choose_films(self.card.films):
            try:
                file = subtitles_of(path)
            except (ValueError, OSError, MissingExtra, UnreadableLog):
                file = None
            if not file:
                self._undated.append(path)
                continue
            self.card.logs.pop(beside.get((path.parent, file.path.name.lower()), path), None)
            if (key := (fingerprint_of_file(path), hash(file.head))) in known:
                known[key].append(path)
            else:
                known[key] = self._videos[file.path.resolve()] = [path]
                yield file

    def share_out(
        self, logs: Logs, together: set[str], config: Config, progress: Callable[[float], None]
    ) -> list[Share]:
        """The logs that are `together` are of one vehicle, by its config. There is no share if nothing is usable."""
        album, own = self.album, config.source.get(PHOTOS) or Source()
        album.offset_s, photos = own.time_offset_s, replace(own, url=PHOTOS, protocol="json")
        album.add_photos(self.card.photos, photos, self.card.given, progress)
        self._open_films(logs)
        if (
            any(file.format.protocol in ("json", "csv") and _SIGHTINGS.search(file.head) for _, file in logs.values())
            or self.card.boxes
        ):
            logs = _without_klv_detections(logs)
        tables = {name: pair for name, pair in logs.items() if album and pair[1].format.protocol in ("json", "csv")}
        lists = {name for name, pair in tables.items() if _has_only_observations(*pair)}
        shares = self._divide({name: pair for name, pair in logs.items() if name not in lists}, together, config)
        for share in shares:
            self._add_photos(share, photos)
            share.config = name_cameras(share.config, share.logs, share.pictures)
        if shares:
            owners = Owners(
                album, self.card.given | {file.path for name, (_, file) in logs.items() if name in together}
            )
            for name, (source, file) in tables.items():
                self._add_sightings(shares, owners, name, source, file, shared=name in lists)
            for name, (_, file) in logs.items() if not album else ():
                shares[0].datings |= {name: undated} if _NAMES_PICTURES.search(file.head) else {}
            self._add_boxes(shares, owners, replace(config.source.get(BOXES) or Source(), url=BOXES, protocol="json"))
            album.notices |= owners.notices
        for share in shares:
            share.config = replace(share.config, source={name: source for name, (source, _) in share.logs.items()})
        return shares

    def _open_films(self, logs: Logs) -> None:
        album = self.album
        for name, (source, file) in logs.items():
            streams = source.protocol == "klv" and is_video(file.head)
            for part in file.paths if streams or source.protocol == "srt" else ():
                videos = [part] if streams else self._videos.get(part.resolve(), [])
                if not (videos and (film := album.add_film(videos[0], name, quietly=streams))):
                    continue
                film.offset_s = source.time_offset_s
                if not streams:
                    subtitles = LogFile(part, "srt", contents=file.contents)
                    film.video.start = start_of_subtitles(subtitles, source)
                    film.zone_shift_s = film.video.start - start_of_subtitles(subtitles, Settings())
                for copy in videos[1:]:
                    album.add_copy(copy, film)
        # Other logs may say where a lone video was taken. Its times then count from 0.
        timed = logs and not album.films and len(self._undated) == 1 and self._undated[0] in self.card.given
        for path in self._undated:
            album.add_film(path, None) if timed else album.add_undated_film(path)

    def _divide(self, logs: Logs, together: set[str], config: Config) -> list[Share]:
        filmed = {film.log for film in self.album.films} | {n for n, (s, _) in logs.items() if s.protocol == "srt"}
        plain = [name for name in logs if name in together or name not in filmed]
        groups = [[name] for name in logs if name not in plain] + [plain] * bool(plain)
        series = [*series_of(self.album.photos), *(Series(logs[g[0]][1].path.parent, [], logs=g) for g in groups)]
        for each in series if series[1:] else ():
            each.path = each.path or sorted(point for name in each.logs for point in _path_of(*logs[name]))
        shares = []
        for number, aircraft in enumerate(aircraft_of(series), 1):
            stem, first = re.sub(r"-1$", "", config.platform.id)[:58], number == 1
            platform = config.platform if first else replace(config.platform, id=f"{stem}-{number}", callsign=None)
            shares.append(share := Share(aircraft, replace(config, platform=platform)))
            share.logs = {name: logs[name] for each in aircraft.series for name in each.logs}
            share.has_other_logs = any(name in plain for name in share.logs)
            share.has_navigation = any(
                _has_navigation(*pair) for name, pair in share.logs.items() if name in plain and self.album.photos
            )
            share.pictures += [photo for each in aircraft.series for photo in each.photos]
            share.pictures += [
                f for f in self.album.films if f.log in share.logs or (not f.log and share.has_other_logs)
            ]
            self._shares |= dict.fromkeys(share.pictures, share)
        return shares

    def _add_photos(self, share: Share, source: Source) -> None:
        if not (photos := sorted((p for p in share.pictures if isinstance(p, Photo)), key=lambda p: p.path.parts)):
            return
        for photo, moment in moments(photos).items():
            photo.time, photo.camera = moment
        photos.sort(key=lambda photo: photo.time or 0.0)
        rows, swept = list[Message](), unaimed(photos)
        for photo in photos:
            rows.append(replace(photo.position, time=photo.time))
            for message in photo.messages() if photo.angles_deg or share.has_navigation else ():
                rows.append(replace(message, unaimed=photo in swept) if isinstance(message, Range) else message)
        share.logs[PHOTOS] = source, Derived([photo.path for photo in photos], rows)

    def _add_boxes(self, shares: list[Share], owners: Owners, source: Source) -> None:
        sets = defaultdict[Kind, defaultdict[Path, list[Path]]](lambda: defaultdict(list))
        for path, kind in self.card.boxes.items():
            sets[kind][path.parent if kind == "yolo" else path].append(path)
        for kind, files in sorted(sets.items()):
            read = [row for paths in files.values() for row in read_boxes(paths, kind, source.layout)]
            rows = defaultdict[Share, list[Any]](list, {shares[0]: [row for row in read if isinstance(row, Problem)]})
            for row in owners.of_boxes([row for row in read if isinstance(row, Box)], source):
                if isinstance(row, Problem):
                    rows[shares[0]].append(row)
                elif isinstance(seen := self._dated(Observation(0, 0), row[0]), Problem):
                    rows[self._shares[row[0].picture]].append(seen)
                else:
                    where = {"time": seen.time, "camera": seen.camera, "file": row[0].picture.path.name[-256:]}
                    row[1].update(where, frame=row[0].frame)
                    rows[self._shares[row[0].picture]].append(row[1])
            for share, own in rows.items():
                own.sort(key=lambda row: -1.0 if isinstance(row, Problem) else row["time"])
                if own:
                    share.logs[f"{kind} boxes"] = source, Derived([p for paths in files.values() for p in paths], own)

    def _add_sightings(
        self, shares: list[Share], owners: Owners, name: str, source: Source, file: LogFile, shared: bool
    ) -> None:
        """A list of sightings alone goes to each aircraft that it has any of."""
        sightings = Sightings(self.album, owners, file.path, source, _observations(source, file))
        home = next((share for share in shares if name in share.logs or share.has_other_logs), None)

        def placed(seen: Observation) -> tuple[Share, Observation | Problem]:
            if isinstance(owner := sightings.owner(seen), Owned):
                return self._shares[owner.picture], self._dated(seen, owner)
            flying = [home] if home else [s for s in shares if not shares[1:] or s.aircraft.is_flying(seen.time or 0)]
            if owner is None and len(flying) == 1:
                return flying[0], seen
            return home or shares[0], problem_of(owner or Refused(_WHOSE, _WHOSE))

        def dating_for(share: Share) -> Dating:
            def dating(seen: Observation) -> Observation | Problem | None:
                whose, answer = placed(seen)
                cause = "its picture was taken by another aircraft than this log's"
                return answer if whose is share else None if shared else problem_of(Refused(cause, cause))

            return dating

        users = [home or shares[0]]
        if shared and shares[1:]:
            users = list({placed(seen)[0]: None for seen in _observations(source, file)}) or users
        for share in users:
            camera = source.camera or next((p.camera for p in share.pictures if isinstance(p, Film)), None)
            share.logs.setdefault(name, (replace(source, camera=camera), file))
            share.datings[name] = dating_for(share)

    def _dated(self, seen: Observation, owned: Owned) -> Any:
        """An Observation, or a Problem: what a photo lacks must not be interpolated from its neighbours."""
        photo = owned.picture
        if isinstance(photo, Photo) and not self._shares[photo].has_navigation:
            flat = photo.position.hae_m is photo.position.msl_m is None
            if flat or not photo.angles_deg:
                cause = f"its photo cannot place it: {'; '.join(photo.lacks)}"
                problem = problem_of(Refused(cause, f"{photo.path.name}: {'; '.join(photo.lacks)}"))
                return replace(problem, time=photo.time, about="position" if flat else "gimbal")
        return dated(self.album, seen, owned)


def contents_of(album: Album, shares: list[Share]) -> list[str]:
    """The first line says what was found."""
    counts = {"photo": len(album.photos), "video": len(album.films)}
    found = " and ".join(f"{count} {kind}{'s' * (count > 1)}" for kind, count in counts.items() if count)
    flights = sum(share.aircraft.flights for share in shares if share.pictures)
    lines = [f"{found or 'none'}{f', of {flights} flights' * (flights > 1)}"]
    for share in shares if shares[1:] else ():
        aircraft, count = share.aircraft, len(share.pictures)
        facts = *sorted(aircraft.models), aircraft.serial, f"from {aircraft.series[0].folder}"
        lines.append(f"{share.config.platform.id} has {count}: {', '.join(filter(None, facts))}")
    lines += [*album.lacking.lines(), *(f"left out, {line}" for line in album.left_out.lines()), *album.notices]
    return lines if found or lines[1:] else []


def undated(seen: Observation) -> Observation | Problem:
    """The dating where there are no pictures."""
    if seen.time is not None or (seen.file is None and seen.frame is None):
        return seen
    cause = "no video is replayed with it" if seen.file is None else "no photo is replayed with it"
    return problem_of(Refused(cause, f"{seen.file or f'frame {seen.frame}'} has no time: {cause}"))


def _without_klv_detections(logs: Logs) -> Logs:
    """Two detectors on one camera would each make every object."""
    return {
        name: (replace(s, klv_detections=False) if s.protocol == "klv" and s.klv_detections is None else s, file)
        for name, (s, file) in logs.items()
    }


def _events(source: Source, file: LogFile) -> Iterator[Event]:
    decoder = make_decoder(file.format.protocol, source)
    for delivery in file.deliveries():
        yield from () if isinstance(delivery, Problem) else decoder.feed(delivery[1], delivery[0])
    yield from decoder.flush()
    file.position = 0


def _observations(source: Source, file: LogFile) -> Iterator[Observation]:
    return (event for event in _events(source, file) if isinstance(event, Observation))


def _has_only_observations(source: Source, file: LogFile) -> bool:
    return all(isinstance(event, Observation | Problem) for event in _events(source, file))


def _has_navigation(source: Source, file: LogFile) -> bool:
    """Not so a table of waypoints, which has no times."""
    timed = file.format.stamps or file.format.protocol not in ("json", "csv")
    found = any(
        isinstance(e, Position | Attitude | Gimbal) and (timed or e.time is not None) for e in _events(source, file)
    )
    file.position = 0
    return found


def _path_of(source: Source, file: LogFile) -> Iterator[Waypoint]:
    """Once a second."""
    last = float("-inf")
    for event in _events(source, file):
        if isinstance(event, Position) and event.time is not None and abs(event.time - last) >= 1:
            yield waypoint_of((last := event.time) + source.time_offset_s, event, event.above_takeoff_m)
