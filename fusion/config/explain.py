"""Finds what is wrong with a config, and says which key and how to mend it."""

import difflib
import re
from typing import Any

import msgspec
from msgspec import inspect

from drivers.links.secrets import redact


def explain(value: Any, cls: Any, key: str = "") -> str | None:
    """The first fault in `value` as a `cls`, innermost first, or None."""
    return _explain(value, inspect.type_info(cls), key)


def _explain(value: Any, kind: inspect.Type, key: str) -> str | None:
    if isinstance(kind, inspect.UnionType):  # always "something or None", and TOML has no None
        return _explain(value, next(t for t in kind.types if not isinstance(t, inspect.NoneType)), key)
    if isinstance(kind, inspect.StructType) and isinstance(value, dict):
        return _explain_table(value, kind, key)
    if isinstance(kind, inspect.DictType) and isinstance(value, dict):
        return _first((item, kind.value_type, f"{key}.{name}") for name, item in value.items())
    if isinstance(kind, inspect.VarTupleType) and isinstance(value, list):
        return _first((item, kind.item_type, f"{key}[{i + 1}]") for i, item in enumerate(value))
    if isinstance(kind, inspect.TupleType) and isinstance(value, list) and len(value) == len(kind.item_types):
        return _first((item, item_type, key) for item, item_type in zip(value, kind.item_types, strict=True))
    return None if _fits(value, kind) else f"{key} is {redact(repr(value))[:60]}; it must be {_wanted(kind)}"


def _first(parts: Any) -> str | None:
    return next(filter(None, (_explain(*part) for part in parts)), None)


def _explain_table(table: dict[str, Any], kind: inspect.StructType, key: str) -> str | None:
    fields, prefix = {field.name: field for field in kind.fields}, f"{key}." if key else ""
    for name in table.keys() - fields.keys():
        if name == "password":
            return f"{prefix}password is no key, as configs are copied and recorded; use password_env or password_file"
        near = difflib.get_close_matches(name.lower(), fields, n=1, cutoff=0.5)
        mend = f"did you mean {near[0]}?" if near else f"the keys here are {', '.join(fields)}"
        return f"{prefix}{name} is an unknown key; {mend}"
    for name, field in fields.items():
        if field.required and name not in table:
            return f"{prefix}{name} is missing; add it, as {_wanted(field.type)}"
    if fault := _first((item, fields[name].type, prefix + name) for name, item in table.items()):
        return fault
    try:
        msgspec.convert(table, kind.cls)
    except msgspec.ValidationError as error:
        return f"{key}: {error}" if key and not re.match(r"\w+: ", str(error)) else f"{prefix}{error}"
    return None


def _fits(value: Any, kind: inspect.Type) -> bool:
    if isinstance(kind, inspect.LiteralType):
        return not isinstance(value, bool) and value in kind.values
    if isinstance(kind, inspect.FloatType | inspect.IntType):
        if type(value) not in ((int,) if isinstance(kind, inspect.IntType) else (int, float)):
            return False
        return (
            (kind.ge is None or value >= kind.ge)
            and (kind.gt is None or value > kind.gt)
            and (kind.le is None or value <= kind.le)
        )
    if isinstance(kind, inspect.BoolType):
        return isinstance(value, bool)
    return isinstance(kind, inspect.StrType) and isinstance(value, str)


def _wanted(kind: inspect.Type) -> str:
    if isinstance(kind, inspect.LiteralType):
        return "one of " + ", ".join(msgspec.json.encode(value).decode() for value in kind.values)
    if isinstance(kind, inspect.BoolType):
        return "true or false"
    if isinstance(kind, inspect.TupleType):
        return f"a list of {len(kind.item_types)} numbers in [ ]"
    if isinstance(kind, inspect.FloatType | inspect.IntType):
        bounds = (("at least", kind.ge), ("above", kind.gt), ("at most", kind.le))
        span = " and ".join(f"{words} {bound:g}" for words, bound in bounds if bound is not None and abs(bound) < 1e9)
        return ("a whole number" if isinstance(kind, inspect.IntType) else "a finite number") + (span and f", {span}")
    if isinstance(kind, inspect.VarTupleType):
        return "a list of tables" if isinstance(kind.item_type, inspect.StructType) else "a list of numbers in [ ]"
    return "text in quotes" if isinstance(kind, inspect.StrType) else "a table"
