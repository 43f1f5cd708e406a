"""A replay at a chosen pace, or onto a broker."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator, Sequence

from drivers.links.supervisor import Supervisor
from fusion.config.schema import Cot, Mqtt
from fusion.exports.cot import CotSender
from fusion.mqtt.publisher import Publisher
from fusion.playback.player import Player
from fusion.results import Removed, Result, moment_of

_BROKER_PATIENCE_S = 8.0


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
    player, latest, tasks = Player(speed) if speed else None, 0.0, Supervisor()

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
                if player:
                    await player.reach(latest, stop)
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
