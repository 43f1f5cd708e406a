"""What people have said of a find, as an observed-remove set (Shapiro and others, 2011).

A word replaces only those that its speaker had seen, so words that were said unawares all stay.
"""

import zlib
from collections.abc import Container, Mapping, Sequence
from typing import Literal, NamedTuple

from msgspec.structs import replace

from fusion.results import MAX_REVISION, Field, Find, Mark, Member, Verdict, Word

MAX_WORDS = 100
"""On one find: live ones, and as many replaced. A copy that is more edits behind than this shows a conflict."""
_PLAIN: tuple[Literal["name", "note", "verdict"], ...] = ("name", "note", "verdict")


class Words(NamedTuple):
    live: tuple[Word, ...] = ()
    replaced: tuple[str, ...] = ()
    revision: int = 0

    @classmethod
    def of(cls, message: Find | Mark) -> "Words":
        """Nothing, for a plain mark."""
        return cls(message.words, message.replaced, message.revision) if message.words or message.replaced else NONE

    def join(self, *others: "Words") -> "Words":
        if not (others := tuple(other for other in others if other not in (NONE, self))):
            return self
        replaced = {name for each in (self, *others) for name in each.replaced}
        # Copies may have read one plain mark against different states of the find. The earliest was the speaker's.
        said = sorted((word for each in (self, *others) for word in each.live), key=_lateness, reverse=True)
        live = {word.id: word for word in said if word.id not in replaced}.values()
        return Words(
            tuple(sorted(live, key=lambda word: (word.value == "confirmed", _order(word.id)))[-MAX_WORDS:]),
            tuple(sorted(replaced, key=_order)[-MAX_WORDS:]),
            max(each.revision for each in (self, *others)),
        )

    def dismisses(self, members: Sequence[Member]) -> bool:
        """Whether each was dismissed as it is now. A confirmation may still stand against that."""
        dismissals = [word for word in self.live if (word.field, word.value) == ("verdict", "dismissed")]
        return all(any(word.about.get(each.key, -1.0) >= each.changed for word in dismissals) for each in members)

    def parts(self, key: str, other: str) -> bool:
        """Whether someone has said that these two members are not one."""
        splits = (word for word in self.live if word.field == "split")
        return key != other and any(w.value in (key, other) and key in w.about and other in w.about for w in splits)

    def on(self, members: Sequence[Member]) -> "Words":
        """Without dismissals of other finds, and without what was said only of one that has been split off."""

        def applies(word: Word) -> bool:
            if word.field == "split" or any(member.key in word.about for member in members):
                return True
            own = word.field == "verdict" and word.value == "dismissed"
            return not (own or (word.about and all(self.parts(m.key, key) for m in members for key in word.about)))

        return self._replace(live=tuple(filter(applies, self.live)))

    def values(self, field: Field) -> list[str]:
        """Each once, the latest last."""
        said = dict.fromkeys(word.value for word in self.live if word.field == field)
        # A vehicle that is upgraded brings two notes back as the one that it was sent.
        return [text for text in said if " / " not in text or not all(part in said for part in text.split(" / "))]

    def verdict(self, members: Sequence[Member]) -> Verdict | None:
        if "confirmed" in self.values("verdict"):
            return "confirmed"
        return "dismissed" if self.live and self.dismisses(members) else None

    def shown_on(self, find: Find) -> Find:
        own = self.on(find.members) if self.live else self
        return replace(
            find,
            name="".join(own.values("name")[-1:])[:80],
            note=" / ".join(own.values("note")),
            verdict=own.verdict(find.members),
            revision=max(own.revision, find.revision),
            words=own.live,
            replaced=own.replaced,
            conflicts=tuple(field for field in _PLAIN if len(own.values(field)) > 1) if own.live else (),
        )


NONE = Words()


def spoken(
    find: Find, changes: Mapping[Field, str], by: str, time: float, nonce: str, seen: Container[str] | None = None
) -> Words:
    """A person's changes to a find as it was shown to them. An empty value takes the word back.

    `seen` are the ids of the words that they saw, if not all of the find's.
    """
    revision, about = min(find.revision + 1, MAX_REVISION), {m.key: max(m.time, m.changed) for m in find.members}
    words = [Word(f"{_id(revision, f, value)}{nonce}", f, value, by, time, about) for f, value in changes.items()]
    old = (word for word in find.words if word.field in changes and word.field != "split")
    replaced = [word.id for word in old if seen is None or word.id in seen]
    replaced += [word.id for word in words if not word.value]
    return NONE.join(Words(tuple(words), tuple(replaced), revision))


def of_plain(plain: Find | Mark, find: Find, before: Find | None = None) -> Words:
    """What a plain mark, or a find of a release without words, says that is new to `find`.

    It repeats the fields that its speaker left alone, and shows what they had seen only by its revision. A vehicle's
    had seen no more than its message `before`.
    """
    revision, known = plain.revision, [*find.replaced, *(word.id for word in find.words)]
    receipt = _id(revision, "plain", repr((plain.name, plain.note, plain.verdict)))
    if receipt in known:  # read again, against later words, it would seem to take those back
        return NONE
    if 0 < revision < find.revision and all(_order(each)[0] != revision for each in known):
        return NONE  # only its successor had reached us, and that has replaced it
    seen = [word for word in find.words if _order(word.id)[0] < revision]
    seen = [word for word in seen if not before or word.value in (getattr(before, word.field, "") or "")]
    changes: dict[Field, str] = {}
    for field in _PLAIN:
        value, own = getattr(plain, field) or "", [each for each in known if each.split("-")[1] == field]
        last = max((number for each in own if (number := _order(each)[0]) < revision), default=revision)
        repeated = any(each.startswith((_id(last, field, value), _id(revision, field, value))) for each in own)
        summed = value == " / ".join(Words(tuple(seen)).values(field))[:1000] or (value and value == find.note[:1000])
        if not (repeated or summed):
            changes[field] = value[:1000]
    by, time = ("", plain.time) if isinstance(plain, Mark) else (plain.platform, plain.updated)
    words = spoken(replace(find, revision=revision - 1), changes, by, time, "", {word.id for word in seen})
    return words.join(Words(replaced=(receipt,)))


def checksums(find: Find) -> set[int]:
    """Of every note and confirmation that it has ever had."""
    ids = (*find.replaced, *(word.id for word in find.words))
    confirmation = _id(0, "verdict", "confirmed")[1:]
    return {zlib.crc32(f"{find.find_id}/{each}".encode()) for each in ids if "-note-" in each or confirmation in each}


def _id(revision: int, field: str, value: str) -> str:
    """It still tells what was said once the word has been replaced."""
    return f"{revision}-{field}-{zlib.crc32(value.encode(errors='replace')):08x}"


def _order(word_id: str) -> tuple[int, str]:
    return int(word_id.partition("-")[0]), word_id


def _lateness(word: Word) -> tuple[object, ...]:
    return len(word.about), sorted(word.about.items()), word.time, word.by, word.value
