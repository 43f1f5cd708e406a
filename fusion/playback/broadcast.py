"""A replay at a chosen pace, or onto a broker."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

from drivers.links.supervisor import Supervisor
from fusion.config.schema import Cot, Mqtt
from fusion.exports.cot import CotSender
from fusion.mqtt.publisher import Publisher
from fusion.results import Removed, Result, moment_of

LONGEST_PAUSE_S = 10.0
"""A longer gap in a log is cut to this."""
_BROKER_PATIENCE_S = 8.0


class Pace:
    """Turns results' times into waits."""

    def __init__(self, speed: float) -> None:
        self._speed, self._due = speed, asyncio.get_running_loop().time()
        self._reached: float | None = None

    def wait_s(self, time: float) -> float:
        step_s = 0.0 if self._reached is None else time - self._reached
        if not -LONGEST_PAUSE_S < step_s < 0:
            self._reached, self._due = time, self._due + min(max(step_s, 0.0), LONGEST_PAUSE_S) / self._speed
        return self._due - asyncio.get_running_loop().time()


async def play(
    batches: Iterator[list[Result]],
    write: Callable[[Sequence[Result]], None],
    stop: asyncio.Event,
    speed: float | None,
    mqtt: Mqtt | None,
    cot: Cot | None,
) -> None:
    """Unlike a vehicle, a replay waits for its broker, and fails without one."""
    publishers: dict[str, Publisher] = {}
    pace, latest, tasks = None, 0.0, Supervisor()

    def clock() -> float:
        return latest

    async with contextlib.AsyncExitStack() as stack:
        if sender := CotSender(cot) if cot else None:
            await stack.enter_async_context(sender.running(tasks))
            try:
                await asyncio.wait_for(sender.opened.wait(), _BROKER_PATIENCE_S)
            except TimeoutError:
                raise ConnectionError("the Cursor-on-Target receiver cannot be reached") from None
        for results in batches:
            for result in results:
                latest = latest if isinstance(result, Removed) else moment_of(result)
                if mqtt and result.platform not in publishers:
                    publishers[result.platform] = Publisher(
                        mqtt, result.platform, result.run_id, clock, None, replay=True
                    )
                    await stack.enter_async_context(publishers[result.platform].running(tasks))
                if publisher := publishers.get(result.platform):
                    await publisher.make_room(_BROKER_PATIENCE_S, stop)
                pace = pace or Pace(speed or math.inf)
                if (wait_s := pace.wait_s(latest)) > 0:
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(stop.wait(), wait_s)
                if stop.is_set():
                    return
                if publisher:
                    publisher.put(result)
                if sender:
                    sender.put(result)
                write([result])
            await asyncio.sleep(0)
        for publisher in publishers.values():
            await publisher.make_room(_BROKER_PATIENCE_S, stop, everything=True)
