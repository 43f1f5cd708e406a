"""Keeps other web pages from reading the map or changing anything through it."""

import ipaddress
import re
import socket

from aiohttp import web


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def check(request: web.Request, listening_on: str) -> None:
    """Raises HTTPForbidden.

    A foreign page may point its own name at our address, and is then of our origin; so the name is checked. Or it may
    post from its own origin; a browser says so, and sends no JSON to another origin without asking first.
    """
    name = re.sub(r":\d*$", "", request.host).strip("[]").lower()  # early aiohttp 3.10 cannot build request.url
    if is_loopback(listening_on) and not is_loopback(name):
        raise web.HTTPForbidden(text="This map answers to localhost only. Start it with --host to serve others.")
    if request.method in ("GET", "HEAD"):
        return
    origin, site = request.headers.get("Origin"), request.headers.get("Sec-Fetch-Site", "same-origin")
    if site != "same-origin" or (origin and origin.partition("://")[2] != request.host):
        raise web.HTTPForbidden(text="Only the map's own page may change anything.")
    if request.content_type != "application/json":
        raise web.HTTPBadRequest(text="Send application/json.")
    if not _is_ours(name, listening_on):
        raise web.HTTPForbidden(text="To change anything, open the map by this computer's address or own name.")


def _is_ours(name: str, listening_on: str) -> bool:
    own = socket.gethostname().lower()
    try:
        return (
            name in ("localhost", listening_on.lower(), own, f"{own}.local") or ipaddress.ip_address(name) is not None
        )
    except ValueError:
        return False
