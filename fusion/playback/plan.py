"""Works out what the paths given to a replay are, and which config applies."""

import fnmatch
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from drivers.links.address import parse_address
from drivers.links.secrets import redact
from drivers.logfile import LogFile, UnreadableLog
from drivers.pictures.album import Album
from drivers.tables import column_name, read_header
from fusion.config import Config, ConfigError, load_config
from fusion.config.files import FILE_NAME
from fusion.config.overlay import Overlay, load_overlay
from fusion.config.schema import Source
from fusion.logs import printable
from fusion.playback import rotation
from fusion.playback.media import Media, open_album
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
    overlay: Overlay | None = None
    """A calibration, to be laid over whichever config applies."""
    album: Album = field(default_factory=Album)
    later: list["Plan"] = field(default_factory=list)
    """More drives, each replayed by itself after this one."""

    def alone(self) -> "Plan":
        """For what looks into one run's engine. Raises ConfigError."""
        if self.later:
            raise ConfigError("this command takes one drive at a time")
        return self


def make_plan(paths: Sequence[Path], config: Config | Path | None, calibration: Path | None = None) -> Plan:
    """The paths say which bytes. A config given beside them says how to read those, whatever its own URLs are."""
    override = config if config is None or isinstance(config, Config) else load_config(config)
    overlay, paths = load_overlay(calibration) if calibration else None, list(dict.fromkeys(paths))
    drives = [path for path in paths if _is_drive(path)]
    if 1 < len(drives) < len(paths):
        stray = next(path for path in paths if path not in drives)
        raise ConfigError(f"{redact(str(stray))}: beside several drives, it is not clear to which it belongs")
    plan, *later = (_plan_of(group, override, overlay) for group in ([[d] for d in drives] if drives[1:] else [paths]))
    plan.later = later
    plan.inputs += [path for path in (config, calibration) if isinstance(path, Path)]
    plan.inputs += [path for each in later for path in each.inputs]
    return plan


def files_of(config: Config, name: str, origin: Path) -> list[Path]:
    """Those that a source's url names. Raises ConfigError."""
    path = Path(parse_address(config.source[name].url).path)
    if not (files := rotation.matching(path)):
        raise ConfigError(f"{origin}: source.{name}.url: there is no file {path}")
    return files


def _is_drive(path: Path) -> bool:
    return (path / FILE_NAME).is_file() or (path.suffix.lower() == ".toml" and path.exists())


def _plan_of(paths: Sequence[Path], override: Config | None, overlay: Overlay | None) -> Plan:
    plan, loose = Plan(override, overlay=overlay), dict[Path, bool]()
    media = Media()
    for path in paths:
        if not path.exists() and not series.is_recording(path):
            raise ConfigError(f"{redact(str(path))}: no such file or folder")
        if _is_drive(path):
            _add_config(plan, path / FILE_NAME if path.is_dir() else path)
        elif path.is_dir():
            files = sorted(each for each in path.iterdir() if each.is_file() and not each.name.startswith("."))
            files += sorted(each for each in path.glob("labels/*.txt") if each.is_file())
            plan.recordings += (recordings := [each for each in files if series.is_recording(each)])
            loose |= {} if recordings else dict.fromkeys(files, False)
        elif series.is_recording(path):
            plan.recordings += series.parts(path)
        elif path.is_file():
            loose[path] = True
        else:
            raise ConfigError(f"{path} is no regular file; a log is read twice, so save a pipe's output first")
    _add_logs(plan, media.take(loose))
    used = [*plan.recordings, *media.paths(), *(each for _, file in plan.logs.values() for each in file.paths)]
    for folder in (path for path in paths if path.is_dir() and not _is_drive(path)):
        if not any(folder in (each.parent, each.parent.parent) for each in used):
            raise UnreadableLog(f"{folder}: nothing usable; it holds no {FILE_NAME}, recording or log")
    plan.recordings = sorted(set(plan.recordings), key=series.order)
    if plan.recordings and (plan.logs or media.paths()):
        raise ConfigError("a recording and plain logs cannot be replayed together")
    plan.inputs += used
    if plan.logs or media.paths():
        config = plan.config or Config()
        _apply_settings(plan)
        plan.album, plan.config = open_album(media, plan.logs, config)
        if not plan.logs:
            raise UnreadableLog(f"{media.paths()[0]}: nothing usable; a video needs its .SRT beside it")
    return plan


def _add_config(plan: Plan, path: Path) -> None:
    config = load_config(path)
    plan.config = plan.config or config
    plan.inputs.append(path)
    if not config.source:
        raise ConfigError(f"{path}: there is no source; add [source.NAME] with a url")
    for name, source in config.source.items():
        if parse_address(source.url).scheme != "file":
            mend = "use fusion run, or give the logs and this file as --config"
            raise ConfigError(f"{path}: source.{name}.url is the live link {redact(source.url)}; {mend}")
        plan.logs[name] = source, rotation.joined(files_of(config, name, path), _protocol_of(source))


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
            name = re.sub(r"[+#]|^\$", "_", printable(family if rotated else file.path.name))[:56]
            plan.logs[f"{name} ({len(plan.logs) + 1})" if name in plan.logs else name] = Source(url="-"), file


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
