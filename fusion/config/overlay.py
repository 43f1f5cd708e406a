"""A few keys laid over a whole config, as `fusion calibrate` prints them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from fusion.config.files import ConfigError, config_from_table, read_text, table_of
from fusion.config.schema import Config

_SECTIONS = ("platform", "camera", "source", "errors", "landmark", "site")


class Overlay(NamedTuple):
    table: dict[str, Any]
    origin: str


def load_overlay(path: Path) -> Overlay:
    """TOML, or what `fusion calibrate --json` printed."""
    text = read_text(path)
    if not text.lstrip().startswith("{"):
        table = table_of(text, path)
    else:
        try:
            table = dict(json.loads(text)["settings"])
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise ConfigError(f"{path}: not what fusion calibrate --json prints ({error})") from None
    for name, section in table.items():
        if name not in _SECTIONS or not isinstance(section, dict):
            raise ConfigError(f"{path}: {name} is no table of a calibration; those are {', '.join(_SECTIONS)}")
    return Overlay(table, str(path))


def laid_over(config: Config, overlay: Overlay | None, aliases: Mapping[str, str] | None = None) -> Config:
    """`aliases` gives other names by which the overlay may know the config's sources."""
    if overlay is None:
        return config
    table, origin = dict(overlay.table), overlay.origin
    names = {name: (aliases or {}).get(name, name) for name in config.source}
    for kind, known in (("source", {*names, *names.values()}), ("camera", set(config.camera))):
        for name in sorted(table.get(kind, {}).keys() - known):
            raise ConfigError(f"{origin}: the config has no {kind} {name!r}, but {', '.join(sorted(known)) or 'none'}")
    sources = table.get("source", {})
    table["source"] = {own: keys for own, alias in names.items() if (keys := sources.get(own) or sources.get(alias))}
    return config_from_table(_merged(msgspec.json.decode(msgspec.json.encode(config)), table), origin)


def _merged(under: Any, over: Any) -> Any:
    if isinstance(under, dict) and isinstance(over, dict):
        return under | {key: _merged(under.get(key), value) for key, value in over.items()}
    return over
