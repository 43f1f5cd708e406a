"""`add_reader` and `add_writer` for an event loop that has neither, such as Windows' default. aiomqtt needs both."""

import asyncio
import contextlib
import functools
import select
import socket
import threading
from collections.abc import Callable
from typing import Any


def watching(loop: asyncio.AbstractEventLoop) -> Any:
    """The loop itself, if it can watch sockets."""
    with socket.socket() as probe:
        try:
            loop.remove_reader(probe.fileno())
        except NotImplementedError:
            return _Watcher(loop)
    return loop


class _Watcher:
    """A thread waits for the sockets while there are any, and the loop runs their callbacks. All else is the loop's."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop, self._bell = loop, list[socket.socket]()
        self._callbacks: tuple[dict[int, Callable[[], None]], dict[int, Callable[[], None]]] = {}, {}
        self.add_reader, self.add_writer = (functools.partial(self._set, each) for each in self._callbacks)
        self.remove_reader, self.remove_writer = self.add_reader, self.add_writer
        self._lock = threading.Lock()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loop, name)

    def _set(self, callbacks: dict[int, Callable[[], None]], fd: int, callback: Any = None) -> None:
        with self._lock:
            callbacks.pop(fd, None)
            callbacks |= {fd: callback} if callback else {}
            if self._bell:
                with contextlib.suppress(BlockingIOError):
                    self._bell[0].send(b"\0")
            elif callback:
                self._bell += socket.socketpair()
                self._bell[0].setblocking(False)
                threading.Thread(target=self._watch, args=self._bell[1:], name="sockets", daemon=True).start()

    def _watch(self, ear: socket.socket) -> None:
        while True:
            with self._lock:
                readers, writers = map(list, self._callbacks)
                if not (readers or writers) or self._loop.is_closed():
                    while self._bell:
                        self._bell.pop().close()
                    return
            try:
                ready = select.select([ear.fileno(), *readers], writers, [], 1.0)[:2]
            except OSError:  # one has been closed meanwhile, and its callback finds that out
                ready = readers, writers
            if ear.fileno() in ready[0]:
                ear.recv(4096)
            with contextlib.suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._call, ready, done := threading.Event())
                done.wait(1.0)

    def _call(self, ready: tuple[list[int], list[int]], done: threading.Event) -> None:
        try:
            for callbacks, fds in zip(self._callbacks, ready, strict=True):
                for callback in filter(None, map(callbacks.get, fds)):
                    callback()
        finally:
            done.set()
