"""Works out what the paths given to a replay are, and which config applies."""

import dataclasses
import fnmatch
import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from drivers.links.address import parse_address
from drivers.links.secrets import redact
from drivers.logfile import LogFile, UnreadableLog
from drivers.pictures.album import Album, Picture
from drivers.pictures.card import Card, Tally, files_under
from drivers.pictures.names import is_a_picture
from drivers.tables import column_name, read_header
from fusion.config import Config, ConfigError, load_config
from fusion.config.files import FILE_NAME
from fusion.config.overlay import Overlay, laid_over, load_overlay
from fusion.config.schema import BOXES, PHOTOS, VIDEO, Source, Terrain
from fusion.logs import printable
from fusion.playback import rotation
from fusion.playback.media import Dating, Media, contents_of
from fusion.recording import series

log = logging.getLogger("fusion")


@dataclass(slots=True)
class Plan:
    """Either plain logs or recordings. `config` is None for recordings under their own."""

    config: Config | None
    logs: dict[str, tuple[Source, LogFile]] = field(default_factory=dict)
    recordings: list[Path] = field(default_factory=list)
    inputs: list[Path] = field(default_factory=list)
    configured_as: dict[str, str] = field(default_factory=dict)
    """For each log that took the settings of one of the config's sources, that source's name."""
    terrain: Path | None = None
    """An elevation model, in place of the config's."""
    overlay: Overlay | None = None
    """A calibration, to be laid over whichever config applies."""
    album: Album = field(default_factory=Album)
    """All the pictures that were given with this aircraft's `pictures`."""
    pictures: list[Picture] = field(default_factory=list)
    has_navigation: bool = False
    """In a log, which may give what a photo lacks."""
    reviews: list[Path] = field(default_factory=list)
    """The saved work of reviewers that was among the paths."""
    datings: dict[str, Dating] = field(default_factory=dict)
    contents: list[str] = field(default_factory=list)
    """For the summary: which pictures were found, and what was left out."""
    later: list["Plan"] = field(default_factory=list)
    """More drives or aircraft, each replayed by itself after this one."""

    def settled(self) -> Config:
        """For plain logs: the config with the calibration and the terrain in it."""
        assert self.config
        return on_terrain(laid_over(self.config, self.overlay, self.configured_as), self.terrain)

    def apart(self) -> list["Plan"]:
        return [dataclasses.replace(self, later=[]), *self.later]

    def alone(self) -> "Plan":
        """For what looks into one run's engine. Raises ConfigError."""
        if self.later:
            raise ConfigError("this command takes one drive, or one aircraft, at a time")
        return self


def make_plan(
    paths: Sequence[Path],
    config: Config | Path | None,
    calibration: Path | None = None,
    terrain: Path | None = None,
    progress: Callable[[float], None] = lambda done: None,
) -> Plan:
    """The paths say which bytes. A config given beside them says how to read those, whatever its own URLs are."""
    override = config if config is None or isinstance(config, Config) else load_config(config)
    overlay, paths = load_overlay(calibration) if calibration else None, list(dict.fromkeys(paths))
    drives = [path for path in paths if _is_drive(path)]
    if 1 < len(drives) < len(paths):
        stray = next(path for path in paths if path not in drives)
        raise ConfigError(f"{redact(str(stray))}: beside several drives, it is not clear to which it belongs")
    groups = [[drive] for drive in drives] if drives[1:] else [paths]
    plan, *later = (each for group in groups for each in _plans_of(group, override, overlay, terrain, progress))
    plan.later = later
    plan.inputs += [path for path in (config, calibration, terrain) if isinstance(path, Path)]
    plan.inputs += [path for each in later for path in each.inputs]
    return plan


def on_terrain(config: Config, path: Path | None) -> Config:
    """What the config says of an elevation model, such as its datum, is kept."""
    if path is None:
        return config
    settings = config.terrain if config.terrain and config.terrain.path else Terrain(path="")
    return replace(config, terrain=replace(settings, path=str(path.absolute())))


def files_of(config: Config, name: str, origin: Path) -> list[Path]:
    """Those that a source's url names, if it has one. Raises ConfigError."""
    if not config.source[name].url:
        return []
    path = Path(parse_address(config.source[name].url).path)
    if not (files := rotation.matching(path)):
        raise ConfigError(f"{origin}: source.{name}.url: there is no file {path}")
    return files


def _is_drive(path: Path) -> bool:
    return (path / FILE_NAME).is_file() or (path.suffix.lower() == ".toml" and path.exists())


def _plans_of(
    paths: Sequence[Path],
    override: Config | None,
    overlay: Overlay | None,
    terrain: Path | None,
    progress: Callable[[float], None],
) -> list[Plan]:
    """One for each aircraft."""
    plan, card = Plan(override, overlay=overlay, terrain=terrain), Card()
    for path in paths:
        _add_path(plan, card, path)
    card.settle()
    media, together = Media(card), set(plan.logs)
    for path, cause in card.ruined.items():
        media.album.add_ruined(path, cause)
    known = {path.resolve() for _, file in plan.logs.values() for path in file.paths}
    for file in media.telemetry():
        if file.path.resolve() not in known:
            _add_log(plan, file.path.name, file)
    _add_logs(plan, card.logs)
    used = [
        *plan.recordings,
        *card.paths(),
        *card.reviews,
        *(each for _, file in plan.logs.values() for each in file.paths),
    ]
    holders = {folder for each in {path.parent for path in used} for folder in (each, *each.parents)}
    for folder in (path for path in paths if path.is_dir() and not _is_drive(path) and path not in holders):
        why = "; ".join(card.left_out.lines()) or f"it holds no {FILE_NAME}, recording, log or picture"
        raise UnreadableLog(f"{folder}: nothing usable; {why}")
    plan.recordings = sorted(set(plan.recordings), key=series.order)
    if plan.recordings and (plan.logs or card.paths()):
        raise ConfigError("a recording and plain logs cannot be replayed together")
    plan.inputs, plan.reviews = [*plan.inputs, *used], card.reviews
    if plan.recordings:
        return [plan]
    _apply_settings(plan)
    shares, album = media.share_out(plan.logs, together, plan.config or Config(), progress), media.album
    if not shares:
        why = "; ".join(album.left_out.lines()) or "boxes and clicks need their pictures"
        raise UnreadableLog(f"{paths[0]}: nothing usable; {why}")
    for line in (*album.notices, *album.lacking.lines(), *album.left_out.lines()):
        log.warning("%s", line, extra={"topic": line})
    first, *others = (
        dataclasses.replace(
            plan,
            config=s.config,
            logs=s.logs,
            album=album,
            pictures=s.pictures,
            datings=s.datings,
            has_navigation=s.has_navigation,
        )
        for s in shares
    )
    first.contents = contents_of(album, shares)
    return [first, *(dataclasses.replace(each, inputs=[]) for each in others)]


def _add_path(plan: Plan, card: Card, path: Path) -> None:
    if not path.exists() and not series.is_recording(path):
        raise ConfigError(f"{redact(str(path))}: no such file or folder")
    if _is_drive(path):
        config = _add_config(plan, path / FILE_NAME if path.is_dir() else path)
        folder, alone = path if path.is_dir() else path.parent, not plan.logs
        if alone or {PHOTOS, BOXES, VIDEO} & {name for name, s in config.source.items() if not _has_files(name, s)}:
            own = {each for _, file in plan.logs.values() for each in file.paths}
            for each in files_under(folder, FILE_NAME, card.left_out):
                if each.absolute() not in own and each.suffix.lower() != ".toml":
                    card.take(each, named=False, given=alone and folder in (each.parent, _labelled(each)))
        if alone and not (card.paths() or card.logs):
            raise ConfigError(f"{plan.inputs[-1]}: there is no source; add [source.NAME] with a url")
    elif path.is_dir():
        files = sorted(each for each in path.iterdir() if each.is_file() and not each.name.startswith("."))
        plan.recordings += (recordings := [each for each in files if series.is_recording(each)])
        if recordings and any(is_a_picture(each.name) for each in files_under(path, FILE_NAME, Tally())):
            log.warning("%s: only its recording is replayed; to replay its pictures, move that elsewhere", path)
        for each in () if recordings else files_under(path, FILE_NAME, card.left_out):
            card.take(each, named=False, given=path in (each.parent, _labelled(each)))
    elif series.is_recording(path):
        plan.recordings += series.parts(path)
    elif path.is_file():
        card.take(path, named=True, given=True)
    else:
        raise ConfigError(f"{path} is no regular file; a log is read twice, so save a pipe's output first")


def _labelled(path: Path) -> Path | None:
    return path.parent.parent if path.parent.name == "labels" else None


def _has_files(name: str, source: Source) -> bool:
    """The photos' and the boxes' source could once not do without a url, so theirs may be anything."""
    found = rotation.matching(Path(parse_address(source.url).path)) if source.url else []
    return bool(found) or (bool(source.url) and name not in (PHOTOS, BOXES))


def _add_config(plan: Plan, path: Path) -> Config:
    config = load_config(path)
    plan.config = plan.config or config
    plan.inputs.append(path)
    for name, source in config.source.items():
        if parse_address(source.url).scheme != "file":
            mend = "use fusion run, or give the logs and this file as --config"
            raise ConfigError(f"{path}: source.{name}.url is the live link {redact(source.url)}; {mend}")
        if _has_files(name, source):
            plan.logs[name] = source, rotation.joined(files_of(config, name, path), _protocol_of(source))
    return config


def _add_log(plan: Plan, name: str, file: LogFile) -> None:
    name = re.sub(r"[+#]|^\$", "_", printable(name))[:56]
    plan.logs[f"{name} ({len(plan.logs) + 1})" if name in plan.logs else name] = Source(url="-"), file


def _add_logs(plan: Plan, loose: dict[Path, bool]) -> None:
    """For each path, whether it was named, or only lay in a folder. Files that follow each other are one log."""
    sources = plan.config.source if plan.config else {}
    families: dict[tuple[Path, str], list[LogFile]] = {}
    for path, named in loose.items():
        try:
            file = _open(path, sources)
        except UnreadableLog as error:
            if named:
                raise
            log.warning("%s (skipped)", error)
            continue
        own = not _sources_named(path, sources, exactly=True)
        families.setdefault((path.parent, rotation.family_of(path) if own else path.name), []).append(file)
    for (_, family), files in families.items():
        rotated = len(files) > 1 and rotation.follow_each_other(files)
        for file in [rotation.joined([each.path for each in files], files[0].format.protocol)] if rotated else files:
            _add_log(plan, family if rotated else file.path.name, file)


def _open(path: Path, sources: dict[str, Source]) -> LogFile:
    """A table with other column names than ours is known by a source's `columns`."""
    try:
        return LogFile(path)
    except UnreadableLog:
        for columns in filter(None, (source.columns for source in sources.values())):
            file, names = LogFile(path, "csv"), set(map(column_name, columns.values()))
            if any(read_header(line.decode(errors="replace"), names) for line in file.head[:8192].splitlines()):
                return file
        raise


def _protocol_of(source: Source) -> str | None:
    return source.protocol or ("csv" if source.columns else None)


def _sources_named(path: Path, sources: dict[str, Source], exactly: bool) -> list[str]:
    """Not `exactly`: by a url's pattern, or by the name without its number."""
    urls = {key: Path(source.url) for key, source in sources.items()}
    name = path.name if exactly else rotation.family_of(path)
    if own := [key for key in (name, name.partition(".")[0]) if key in sources]:
        return own
    if exactly:
        return [key for key, url in urls.items() if url.name == name]
    patterned = [key for key, url in urls.items() if fnmatch.fnmatchcase(path.name, url.name)]
    kin = patterned or [key for key, url in urls.items() if rotation.family_of(url) == name]
    return kin if len(kin) == 1 else []


def _apply_settings(plan: Plan) -> None:
    """Give each log the settings of the config's source of the same name or file name, or else protocol."""
    config = plan.config or Config()
    sources = config.source
    for name, (own, file) in plan.logs.items():
        named = [name] if name in sources else _sources_named(file.path, sources, exactly=True)
        named = named or [
            key
            for key in _sources_named(file.path, sources, exactly=False)
            if sources[key].protocol in (None, file.format.protocol)
        ]
        alike = {
            repr(replace(s, url="-")): key for key, s in sources.items() if _protocol_of(s) == file.format.protocol
        }
        if (
            not named
            and file.format.protocol == "srt"
            and VIDEO in sources
            and sources[VIDEO].protocol in (None, "srt")
        ):
            named = [VIDEO]
        if not named and len(alike) > 1:
            log.warning("%s: several sources could be its own, so none's settings apply; name it after one", file.path)
        elif named or alike:
            plan.configured_as[name] = key = (named or list(alike.values()))[0]
            own = sources[key]
        plan.logs[name] = replace(with_protocol(own, file.format.protocol, file.path), url=str(file.path)), file


def with_protocol(source: Source, protocol: str | None, where: Path | str) -> Source:
    """Once a log's content has told it."""
    try:
        source.check_settings(protocol)
    except ValueError as error:
        raise ConfigError(f"{where}: {error}") from None
    return replace(source, protocol=protocol)
