"""Users' text in other programs' formats."""

import html
import re

from fusion.results import Fix, Track


def spreadsheet_text(text: str) -> str:
    """A spreadsheet runs a cell that begins like a formula. A leading apostrophe keeps it text."""
    formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if formula and not re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text) else text


def xml_text(text: str) -> str:
    """Safe in XML and HTML, as content or as an attribute. Characters that XML cannot hold are replaced."""
    return html.escape(re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", text))


def name_of(message: Fix | Track) -> str:
    """What people call it."""
    if message.label or message.id is not None:
        return message.label or str(message.id)
    return message.track_id if isinstance(message, Track) else "fix"
