"""Keeps passwords out of what is shown and stored."""

import re

HIDDEN = "..."
_URL = re.compile(r"(?s)(\W*(\w{2,}):/+)(.*)")  # it may be in quotes, and a Path has lost one of its slashes
_HOST = re.compile(r"(\[[^\]]*\]|[\w.-]*)(:\d+\b)?")
_SETTING = re.compile(r"(?is)(:/[^?=]*[?=]|(?:pass\w*|pwd|token|secret)=).+")


def redact(url: str) -> str:
    """A URL that is safe to show: its scheme, host and port, with an MQTT topic, gpsd's device or an interface.

    Cameras take a password in the user part, the query or the path, under any name or none, so all three are left out.
    """
    if not (found := _URL.match(url)):
        return without_login(_SETTING.sub(rf"\1{HIDDEN}", url))
    head, scheme, rest = found[1], found[2].lower(), found[3]
    if scheme in ("file", "serial"):
        return without_login(url)
    if scheme == "gpsd" and not re.search("[@?=]", rest):  # its path is a device, and it has no login
        return url
    login, _, rest = rest.rpartition("@")
    if re.search("[/?=]", login):  # either side of this "@" may be part of a password
        return head + HIDDEN
    tail = _HOST.sub("", rest, count=1)
    if re.fullmatch(r"/?(\?interface=[\w.:-]+)?['\"]?", tail):
        return head + rest
    kept = re.match(r"/[^?=]*[?=]?|\??" if scheme.startswith("mqtt") else "[/?:]?", tail)
    shown = rest.removesuffix(tail) + (kept[0] if kept else "")
    return head + shown + HIDDEN * (shown != rest)


def without_login(text: str) -> str:
    """Whatever stands before the last "@" of a URL, or of USER:PASSWORD@HOST, is left out."""
    return re.sub(r"(?s)^(\w+://)?.*@", r"\1", text) if "://" in text or ":" in text.rpartition("@")[0] else text
