"""Links that must, or must not, be shared."""

import asyncio
import os
import socket

from drivers.links.link import Link
from tests.parts import free_port


async def opened(url, heard):
    states = asyncio.Queue()
    task = asyncio.create_task(Link(url, heard.put_nowait, states.put_nowait).run())
    return task, await asyncio.wait_for(states.get(), 10)


def test_a_serial_port_is_opened_once():
    async def main():
        links = [await opened(f"serial://{os.ttyname(ends[1])}", asyncio.Queue()) for _ in range(2)]
        return [state for _, state in links]

    ends = os.openpty()
    assert asyncio.run(main()) == [None, "the port is in use by another program, such as a fusion run"]
    for end in ends:
        os.close(end)


def test_a_multicast_port_is_shared_with_a_player_on_the_chosen_interface():
    group, loopback, port = "239.255.77.1", socket.inet_aton("127.0.0.1"), free_port()

    async def main():
        _task, state = await opened(f"udp://{group}:{port}?interface=lo", heard := asyncio.Queue())
        assert state is None
        sender.sendto(b"picture", (group, port))
        return await asyncio.wait_for(heard.get(), 10)

    with socket.socket(type=socket.SOCK_DGRAM) as player, socket.socket(type=socket.SOCK_DGRAM) as sender:
        player.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        player.bind((group, port))
        player.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + loopback)
        player.settimeout(10)
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, loopback)
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        assert asyncio.run(main()) == player.recv(100) == b"picture"
