"""How to reach an MQTT broker. Kept apart from the client, so that reading a config needs no asyncio."""

import os
from pathlib import Path

from msgspec import Struct

from drivers.links.address import Address, parse_address
from drivers.links.secrets import redact


class Credentials(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """Says where the secrets are, and holds none."""

    username: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    server_name: str | None = None
    """For tls:// links: the name in the server's certificate, where that is not its address."""

    def read_password(self) -> str | None:
        """Raises ValueError if it is not where it was said to be."""
        if self.password_env is not None:
            if self.password_env not in os.environ:
                raise ValueError("the environment variable that password_env names is not set")
            return os.environ[self.password_env]
        if self.password_file is not None:
            try:
                return Path(self.password_file).read_text(encoding="utf-8-sig").rstrip("\r\n")
            except (OSError, UnicodeError):
                raise ValueError(f"password_file {self.password_file} cannot be read as text") from None
        return None


def parse_broker(url: str) -> Address:
    """Raises ValueError unless the URL is a broker's."""
    address = parse_address(url)
    if address.scheme not in ("mqtt", "mqtts"):
        raise ValueError(f"{redact(url)} is no broker; write mqtt://HOST:PORT or mqtts://HOST:PORT")
    return address
