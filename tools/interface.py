"""Prints the public interface, a line for each name. tests/test_releases.py has each release's."""

import dataclasses
import enum
import importlib
import inspect
import json
import typing
from collections.abc import Iterator
from typing import Any

import msgspec
import typer

Entry = tuple[str, Any]


def interface() -> dict[str, Any]:
    """A function or class has its parameters, a config key its default, and a command or flag what it needs."""
    entries: list[Entry] = []
    for module in map(importlib.import_module, ("fusion", "fusion.geodesy", "drivers")):
        for name in module.__all__:
            entries += _named(f"{module.__name__}.{name}", getattr(module, name))
    entries += _keys("config", importlib.import_module("fusion").Config)
    for kind in vars(importlib.import_module("fusion.results")).values():
        if isinstance(kind, type) and issubclass(kind, msgspec.Struct) and not kind.__name__.startswith("_"):
            name = kind.__struct_config__.tag or kind.__name__
            entries += [(f"message {name}.{field}", None) for field in kind.__struct_fields__]
    app = importlib.import_module("fusion.cli.app")
    entries += _commands("command fusion", typer.main.get_command(getattr(app, "app", None) or app.make_app()))
    return dict(entries)


def _named(name: str, thing: Any) -> Iterator[Entry]:
    yield name, _parameters(thing) if callable(thing) else None
    for member in dir(thing) if isinstance(thing, type) else ():
        if not member.startswith("_") and not hasattr(thing.__mro__[-2], member) * _is_foreign(thing.__mro__[-2]):
            found = getattr(thing, member)
            yield f"{name}.{member}", _parameters(found) if inspect.isfunction(found) else None


def _is_foreign(kind: type) -> bool:
    return not kind.__module__.startswith(("fusion", "drivers"))


def _parameters(function: Any) -> list[list[str | None]] | None:
    """Each one's name, kind and default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return None
    return [
        [each.name, each.kind.name.lower(), None if each.default is each.empty else _shown(each.default)]
        for each in parameters
        if not each.name.startswith("_")
    ]


def _shown(default: object) -> str:
    nested = isinstance(default, msgspec.Struct | enum.Enum) or dataclasses.is_dataclass(default) or callable(default)
    return type(default).__name__ if nested else repr(default)


def _keys(name: str, kind: Any) -> Iterator[Entry]:
    if isinstance(kind, type) and issubclass(kind, msgspec.Struct):
        yield name, _parameters(kind)
        for field in msgspec.structs.fields(kind):
            yield from _keys(f"{name}.{field.name}", field.type)
    elif typing.get_origin(kind) is typing.Literal:
        yield from ((f"{name} = {choice!r}", None) for choice in typing.get_args(kind))
    else:
        for part in typing.get_args(kind):
            yield from _keys(name, part)


def _commands(name: str, command: Any) -> Iterator[Entry]:
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    options = [each for each in command.params if each not in arguments]
    parameters = [[f"argument {k}", "positional_only", None if a.required else ""] for k, a in enumerate(arguments, 1)]
    for option in options:
        kind = "flag" if option.is_flag else "option"
        parameters += [[flag, kind, None if option.required else ""] for flag in option.opts + option.secondary_opts]
    yield name, parameters
    for word, inner in getattr(command, "commands", {}).items():
        yield from _commands(f"{name} {word}", inner)


if __name__ == "__main__":
    print(*(json.dumps(entry, ensure_ascii=False) for entry in interface().items()), sep="\n")
