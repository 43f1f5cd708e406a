"""Users' text in other programs' formats."""

import html
import re

from drivers.times import format_iso
from fusion.results import Find, Fix, Track

XML_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'


def spreadsheet_text(text: str) -> str:
    """A spreadsheet runs a cell that begins like a formula. A leading apostrophe keeps it text."""
    formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if formula and not re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text) else text


def xml_text(text: str) -> str:
    """Safe in XML and HTML, as content or as an attribute. Characters that XML cannot hold are replaced."""
    return html.escape(re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", text))


def callsign_of(find: Find) -> str:
    return find.callsign or f"{find.platform}-{find.number}"


def aliases_of(find: Find) -> list[str]:
    """The callsigns of the finds that were merged into it."""
    return list(dict.fromkeys(each.callsign for each in find.members if each.callsign not in ("", find.callsign)))


def verdicts_of(find: Find) -> list[str]:
    """Its verdict with who gave it, and then what others said against that."""
    said = [word for word in find.words if word.field == "verdict" and find.verdict]
    texts: list[str] = []
    for value in sorted({word.value for word in said} or filter(None, [find.verdict])):
        people = " and ".join(dict.fromkeys(word.by for word in said if word.value == value and word.by))
        texts.append(f"{'but ' * bool(texts)}{value}{f' by {people}' * bool(people)}")
    return texts


def name_of(message: Find | Fix | Track) -> str:
    """What people call it."""
    if isinstance(message, Find):
        return (
            f"{callsign_of(message)} {message.name or message.label or ('find' if message.id is None else message.id)}"
        )
    if message.label or message.id is not None:
        return message.label or str(message.id)
    return message.track_id if isinstance(message, Track) else "fix"


def facts_of(find: Find) -> str:
    """For whoever goes there."""
    state = (
        ["moving"] * find.moving
        + [f"{find.sightings} sighting{'s' * (find.sightings != 1)}"]
        + [f"seen by {' and '.join(find.seen_by)}"] * bool(find.seen_by)
        + [f"also called {' and '.join(aliases_of(find))}"] * bool(aliases_of(find))
        + verdicts_of(find)
    )
    seen = format_iso(find.time)[:19].replace("T", " ")
    errors = f"CE90 {find.ce90_m:.1f} m, LE90 {find.le90_m:.1f} m"
    return " ".join([f"{errors}. Last seen {seen} UTC; {', '.join(state)}.", *grounds_of(find), find.note]).rstrip()


def grounds_of(find: Find) -> list[str]:
    """Sentences on its picture, and on what was assumed for its place."""
    picture, guess = find.picture, find.picture and find.picture.guess
    said = [f"In {picture.file}{f', frame {picture.frame}' * (picture.frame is not None)}."] if picture else []
    if guess and (guess.pitch_deg is None or guess.heading_deg is None):
        said.append("This is where the aircraft was; the object lies somewhere around it.")
    elif guess:
        said.append("The camera's angles were guessed by eye.")
    elif picture and picture.frame is None and find.sightings == 1 and not find.vision:
        said.append("No other photo has checked the camera's direction.")
    return said + ["Level ground was assumed."] * find.assumed_ground
