"""Where a link leads."""

import re
from dataclasses import dataclass, field
from urllib.parse import parse_qs, unquote, urlsplit

from drivers.links.secrets import redact

GPSD_PORT = 2947
_DEFAULT_PORTS = {"tcp": None, "tls": None, "udp": None, "udpout": None, "mqtt": 1883, "mqtts": 8883, "gpsd": GPSD_PORT}
FORMS = (
    "serial://DEVICE?baud=RATE, tcp://HOST:PORT, udp://HOST:PORT, udpout://HOST:PORT, mqtt://HOST:PORT/TOPIC, "
    "gpsd://HOST:PORT or a file"
)


@dataclass(frozen=True, slots=True)
class Address:
    """A parsed URL. `path` is a device, a topic or a file."""

    scheme: str
    path: str = ""
    host: str = ""
    port: int = 0
    baud: int = 0
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    interface: str = ""
    """For multicast: an address of this computer, or a network interface's name."""

    @property
    def datagrams(self) -> bool:
        """Whether each delivery is a message of its own."""
        return self.scheme in ("udp", "udpout", "mqtt", "mqtts")


def parse_address(url: str) -> Address:
    """Raises ValueError with the mend. Text with no scheme is a file."""
    scheme, found, rest = url.partition("://")
    scheme = scheme.lower()
    if not found or scheme == "file":
        return Address("file", unquote(rest) if found else url)
    if scheme == "serial":
        return _serial(rest)
    if scheme not in _DEFAULT_PORTS:
        raise ValueError(f"{scheme}:// is no kind of link; write {FORMS}")
    if scheme == "gpsd":  # its own clients write HOST:PORT:DEVICE and HOST::DEVICE
        url = "gpsd://" + re.sub(r"^((?:\[[^]]*\]|[^:/]*):\d*):/?", r"\1/", rest)
    try:
        parts = urlsplit(url, allow_fragments=False)
        port = _DEFAULT_PORTS[scheme] if parts.port is None else parts.port
    except ValueError:
        port = None
    if not port:
        raise ValueError(f"{redact(url)} needs a port from 1 to 65535, as in {scheme}://127.0.0.1:5000")
    if "@" in parts.path + parts.query and ":" in parts.netloc and "@" not in parts.netloc:
        raise ValueError(f"{redact(url)}: percent-encode the password, or give it with password_env")
    username, password = (None if text is None else unquote(text) for text in (parts.username, parts.password))
    interface = parse_qs(parts.query).get("interface", [""])[0]
    path = unquote(parts.path[1:])
    if scheme == "gpsd" and path and "://" not in path:  # gpsd names a network device by its URL
        path = "/" + path.lstrip("/")
    return Address(scheme, path, parts.hostname or "127.0.0.1", port, 0, username, password, interface)


def _serial(rest: str) -> Address:
    device, _, query = rest.partition("?")
    options = parse_qs(query, keep_blank_values=True)
    baud = options.pop("baud", ["9600"])[0]
    if not device or options or not baud.isdecimal() or not int(baud):
        raise ValueError(f"serial://{rest} must be a device and a baud rate, as in serial:///dev/ttyUSB0?baud=115200")
    return Address("serial", unquote(device), baud=int(baud))
