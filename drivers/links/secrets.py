"""Keeps passwords out of what is shown and stored."""

import re


def redact(url: str) -> str:
    """A URL that is safe to show: whatever stands before its last "@" is left out."""
    return re.sub(r"(?s)^(\w+://)?.*@", r"\1", url) if "://" in url or ":" in url.rpartition("@")[0] else url
