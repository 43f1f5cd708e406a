"""UDP sockets, with multicast, which is how video with KLV usually comes."""

import asyncio
import contextlib
import ipaddress
import socket
import struct
import sys

from drivers.links.address import Address

BUFFER_BYTES = 4 << 20


async def open_socket(address: Address) -> socket.socket:
    """A multicast port is shared, as each listener gets every datagram. Any other would be split between them."""
    found = await asyncio.get_running_loop().getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
    family, _, _, _, place = min(found, key=lambda each: each[0] != socket.AF_INET)
    host, link = ipaddress.ip_address(place[0]), socket.socket(family, socket.SOCK_DGRAM)
    group = host.is_multicast and host.version == 4
    try:
        with contextlib.suppress(OSError):
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
        if address.scheme == "udpout":
            if group and address.interface:
                request = host.packed * (sys.platform == "linux") + _interface(address.interface)
                link.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
            link.connect(place)
            return link
        link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, group)
        link.bind(("", place[1]) if group and sys.platform == "win32" else place)  # Windows cannot bind to a group
        if group:
            link.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, host.packed + _interface(address.interface))
    except OSError:
        link.close()
        raise
    return link


def _interface(name: str) -> bytes:
    """Its address, and on Linux the index of an ip_mreqn too. With neither, the routing table chooses."""
    try:
        return ipaddress.IPv4Address(name or "0.0.0.0").packed + struct.pack("i", 0) * (sys.platform == "linux")
    except ValueError:
        if sys.platform != "linux":
            raise OSError(f"on this system, give the interface's address and not its name, {name!r}") from None
        return bytes(4) + struct.pack("i", socket.if_nametoindex(name))
