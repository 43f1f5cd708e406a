"""Works out what the paths given to a replay are, and which config applies."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from drivers.links.address import parse_address, redact
from drivers.logfile import LogFile, UnreadableLog
from fusion.config import Config, ConfigError, load_config
from fusion.config.files import FILE_NAME
from fusion.config.overlay import Overlay, load_overlay
from fusion.config.schema import Source
from fusion.runtime import series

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


def make_plan(paths: Sequence[Path], config: Config | Path | None, calibration: Path | None = None) -> Plan:
    """The paths say which bytes. A config given beside them says how to read those, whatever its own URLs are."""
    plan = Plan(config if config is None or isinstance(config, Config) else load_config(config))
    plan.inputs += [config] if isinstance(config, Path) else []
    override = plan.config
    if calibration:
        plan.overlay = load_overlay(calibration)
        plan.inputs.append(calibration)
    for path in dict.fromkeys(paths):
        if not path.exists() and not series.is_recording(path):
            raise ConfigError(f"{redact(str(path))}: no such file or folder")
        if (path / FILE_NAME).is_file() or path.suffix.lower() == ".toml":
            _add_config(plan, path / FILE_NAME if path.is_dir() else path, override)
        elif path.is_dir():
            _add_folder(plan, path)
        elif series.is_recording(path):
            plan.recordings += series.parts(path)
        else:
            _add_log(plan, path)
    plan.recordings = sorted(set(plan.recordings), key=series.order)
    if plan.recordings and plan.logs:
        raise ConfigError("a recording and plain logs cannot be replayed together")
    plan.inputs += plan.recordings + [each.path for _, each in plan.logs.values()]
    if plan.logs:
        _apply_settings(plan)
    return plan


def _add_config(plan: Plan, path: Path, override: Config | None) -> None:
    config = load_config(path)
    if plan.config is not None and override is None:
        raise ConfigError(f"{path}: one replay takes one config; replay the drives one at a time")
    plan.config = override or config
    plan.inputs.append(path)
    if not config.source:
        raise ConfigError(f"{path}: there is no source; add [source.NAME] with a url")
    for name, source in config.source.items():
        address = parse_address(source.url)
        if address.scheme != "file":
            mend = "use fusion run, or give the logs and this file as --config"
            raise ConfigError(f"{path}: source.{name}.url is the live link {redact(source.url)}; {mend}")
        if not Path(address.path).is_file():
            raise ConfigError(f"{path}: source.{name}.url: there is no file {address.path}")
        plan.logs[name] = source, LogFile(Path(address.path), source.protocol)


def _add_folder(plan: Plan, folder: Path) -> None:
    files = sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    if recordings := [path for path in files if series.is_recording(path)]:
        plan.recordings += recordings
        return
    before = len(plan.logs)
    for path in files:
        try:
            _add_log(plan, path)
        except UnreadableLog as error:
            log.warning("%s (skipped)", error)
    if len(plan.logs) == before:
        raise UnreadableLog(f"{folder}: nothing usable; it holds no {FILE_NAME}, recording or log")


def _add_log(plan: Plan, path: Path) -> None:
    if not path.is_file():
        raise ConfigError(f"{path} is no regular file; a log is read twice, so save a pipe's output first")
    file = LogFile(path)
    name = path.name if path.name not in plan.logs else f"{path.name} ({len(plan.logs) + 1})"
    plan.logs[name] = Source(url=str(path)), file


def _apply_settings(plan: Plan) -> None:
    """Give each log the settings of the config's source of the same name or file name, or else protocol."""
    config = plan.config or Config()
    for name, (own, file) in plan.logs.items():
        stem, sources = name.partition(".")[0], config.source.items()
        named = [key for key in (name, stem) if key in config.source] or [
            key for key, s in sources if Path(s.url).name == file.path.name
        ]
        alike = {replace(s, url="-"): key for key, s in sources if s.protocol == file.format.protocol}
        if not named and len(alike) > 1:
            log.warning("%s: several sources could be its own, so none's settings apply; name it after one", file.path)
        elif named or alike:
            plan.configured_as[name] = key = (named or list(alike.values()))[0]
            own = config.source[key]
        plan.logs[name] = replace(with_protocol(own, file.format.protocol, file.path), url=str(file.path)), file
    plan.config = replace(config, source={name: source for name, (source, _) in plan.logs.items()})


def with_protocol(source: Source, protocol: str | None, where: Path | str) -> Source:
    """Once a log's content has told it."""
    try:
        source.check_settings(protocol)
    except ValueError as error:
        raise ConfigError(f"{where}: {error}") from None
    return replace(source, protocol=protocol)
