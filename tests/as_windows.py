"""Runs the command, or a script, with the calls that Windows lacks made to fail. That is no trial of Windows itself."""

import asyncio
import fcntl
import os
import runpy
import signal
import sys
import types

import serial_asyncio_fast  # noqa: F401 (on Windows it has another backend, which needs no fcntl)


def missing(*arguments):
    raise NotImplementedError


def locking(number, mode, count):
    try:
        fcntl.flock(number, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise PermissionError from None


class Proactor(asyncio.SelectorEventLoop):
    add_reader = add_writer = remove_reader = remove_writer = missing


if __name__ == "__main__":
    asyncio.SelectorEventLoop.add_signal_handler = missing
    asyncio.DefaultEventLoopPolicy._loop_factory = Proactor
    for name in ("openpty", "sched_getaffinity", "setpriority"):
        delattr(os, name)
    del signal.SIGHUP
    sys.modules |= {"fcntl": None, "msvcrt": types.SimpleNamespace(locking=locking, LK_NBLCK=2)}
    script = sys.argv[1].endswith(".py")
    runpy.run_path(sys.argv[1], run_name="__main__") if script else runpy.run_module("fusion", run_name="__main__")
