"""Trying again, for ever."""

import asyncio
from collections.abc import Iterator

FIRST_WAIT_S = 0.1
LONGEST_WAIT_S = 2.0
_STEADY_S = 10.0


def waits(longest_s: float = LONGEST_WAIT_S) -> Iterator[float]:
    """Seconds to wait after each failure: doubling, and short again after an attempt that lasted."""
    clock = asyncio.get_running_loop().time
    wait_s = FIRST_WAIT_S
    while True:
        began = clock()
        yield wait_s
        wait_s = FIRST_WAIT_S if clock() - began > _STEADY_S else min(2 * wait_s, longest_s)


def describe(error: BaseException) -> str:
    """A failure in a few words."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return "no answer in time" if isinstance(error, TimeoutError) else str(error) or type(error).__name__
