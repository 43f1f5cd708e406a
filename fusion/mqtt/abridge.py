"""Shorter forms of a message that is too large for a broker."""

from collections.abc import Iterator

import msgspec
from msgspec.structs import fields, replace

from fusion.mqtt.subscriber import read_message
from fusion.results import Find, Health, Word

_TEXT = 80  # characters; as long as a name may be
_DEFAULTS = {field.name: field.default for field in fields(Find)}


def abridged(topic: str, payload: bytes) -> Iterator[bytes]:
    """Each says less than the last. A find's keeps its place and callsign, and `health` its faults."""
    message = read_message(topic, payload)
    if isinstance(message, Health):
        yield msgspec.json.encode(message := replace(message, adjustment=None))
        yield msgspec.json.encode(replace(message, sources={}, queues={}, rejections={}, faults=message.faults[:2]))
    elif isinstance(message, Find):
        for find in _shorter(message):
            yield msgspec.json.encode(last := msgspec.to_builtins(find) | {"abridged": True})
        yield msgspec.json.encode({key: value for key, value in last.items() if value != _DEFAULTS.get(key, ...)})


def _shorter(find: Find) -> Iterator[Find]:
    """A word goes whole or not at all, as copies merge words by their ids."""
    words = sorted(find.words, key=_rank)[::-1]  # of one rank, the latest first
    members = [replace(each, place=None) for each in find.members]
    judged = any("-verdict-" in name for name in (*find.replaced, *(word.id for word in words)))
    if members and judged and find.verdict != "dismissed":
        # What undid a dismissal may be left out. A copy that still has that dismissal must not hide the find.
        members[0] = replace(members[0], changed=max(members[0].changed, find.time, find.updated) + 1e-3)
    note = find.note if len(find.note) <= _TEXT else find.note[:_TEXT] + "…"
    find = replace(find, note=note, vision="", picture=None, replaced=(), beside=())
    yield (find := replace(find, members=tuple(members), words=tuple(words)))
    while len(find.words) > 1:
        yield (find := replace(find, words=find.words[: len(find.words) // 2]))
    label, name = find.label and find.label[:_TEXT], find.id[:_TEXT] if isinstance(find.id, str) else find.id
    yield (find := replace(find, members=find.members[:1], parts=find.parts[:1], label=label, id=name))
    yield replace(find, words=())


def _rank(word: Word) -> tuple[bool, int]:
    return word.value == "confirmed", ("note", "split", "name", "verdict").index(word.field)
