"""Reading a config, and storing one without its secrets."""

import re
import tomllib
from pathlib import Path
from typing import Any

import msgspec

from drivers.fields import plain
from drivers.links.address import parse_address
from drivers.links.secrets import HIDDEN, redact, without_login
from drivers.text import decode_text
from fusion.config.schema import Config

FILE_NAME = "fusion.toml"
_PATH_KEYS = {"path", "cache", "outbox", "password_file", "ca_file", "cert_file", "key_file"}


class ConfigError(Exception):
    """A wrong config or call. The text names the file, the key and the mend."""


def load_config(path: str | Path) -> Config:
    """Read a TOML file, or a folder's fusion.toml. Paths in it are made absolute."""
    path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    table = table_of(read_text(path), path)
    _anchor_paths(table, path.absolute().parent)
    config = config_from_table(table, str(path))
    _check_lenses(config, path)
    return config


def _check_lenses(config: Config, path: Path) -> None:
    """Not in the schema, as a recording must open with whatever config it was made under."""
    for name, camera in config.camera.items():
        centre, size = camera.centre_px, camera.size_px
        if centre and size and not (0 <= centre[0] <= size[0] and 0 <= centre[1] <= size[1]):
            raise ConfigError(
                f"{path}: camera.{name}.centre_px {list(centre)} lies outside the {size[0]} × {size[1]} image; "
                "if the lens was calibrated at another size, scale focal_px and centre_px to this one"
            )


def read_text(path: Path) -> str:
    try:
        return decode_text(path.read_bytes())
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None


def table_of(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path}: not valid TOML: {error}{_syntax_hint(text, str(error))}") from None
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: {error}") from None


def config_from_table(table: dict[str, Any], origin: str) -> Config:
    try:
        return msgspec.convert(table, Config)
    except msgspec.ValidationError as error:
        from fusion.config.explain import explain

        raise ConfigError(f"{origin}: {explain(table, Config) or error}") from None


def make_config(**sections: Any) -> Config:
    """From the tables that a config file has, as dicts. Raises ConfigError."""
    return config_from_table(plain(sections), "the config")


def public_table(config: Config) -> dict[str, Any]:
    """The config as plain data, with whatever may be a password taken out of its URLs."""
    table: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(config))
    for section in (*table.get("source", {}).values(), table.get("mqtt"), table.get("base"), table.get("cot")):
        if section and parse_address(section["url"]).scheme not in ("file", "serial"):
            url = redact(section["url"])
            if HIDDEN in url:
                section.pop("device", None)  # it is a part of a gpsd:// link
            section["url"] = f"{url}:1/{HIDDEN}" if url.endswith(f"://{HIDDEN}") else url  # it must still be read
    if video := table.get("video"):
        video["url"] = redact(video["url"])
    return table


def _anchor_paths(table: dict[str, Any], folder: Path) -> None:
    for key, value in table.items():
        if isinstance(value, dict):
            _anchor_paths(value, folder)
        elif isinstance(value, str) and key in _PATH_KEYS:
            table[key] = str(folder / Path(value).expanduser()) + ("/" if value.endswith("/") else "")
        elif (
            isinstance(value, str)
            and key == "url"
            and without_login(value) == value
            and re.match(r"file://|(?!.*://)", value)
        ):
            table[key] = str(folder / Path(parse_address(value).path).expanduser())


def _syntax_hint(text: str, error: str) -> str:
    found = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if re.search("[“”‘’]", line):
        return '; use straight quotes (")'
    if "\xa0" in line:
        return "; replace the non-breaking space with a plain one"
    if "\\" in line:
        return "; write paths with / or in 'single quotes'"
    if re.search(r"=\s*-?\d+,\d", line):
        return "; write decimals with a point"
    return "; text needs quotes" if re.search(r"=\s*[A-Za-z/]", line) else ""
