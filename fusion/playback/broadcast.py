"""A replay at a chosen pace, or onto a broker."""

import asyncio
import contextlib
import secrets
from collections.abc import Callable, Iterator, Sequence

from msgspec.structs import replace

from drivers.links.supervisor import Supervisor
from fusion.config.schema import Cot, Mqtt
from fusion.exports.cot import CotSender
from fusion.mqtt.publisher import Publisher
from fusion.playback.player import Player
from fusion.results import Lasting, Removed, Result, Search, moment_of

_BROKER_PATIENCE_S = 8.0


def _as_new(result: Result, playing: str) -> Result:
    """Each playing is a search of its own, so that neither a clear of the last nor one in the log reaches beyond it."""
    if isinstance(result, Search):
        result = replace(
            result, cleared=tuple(replace(e, search_id=f"{e.search_id}-{playing}") for e in result.cleared)
        )
    return replace(result, search_id=f"{result.search_id}-{playing}") if isinstance(result, Lasting) else result


async def play(
    batches: Iterator[list[Result]],
    write: Callable[[Sequence[Result]], None],
    stop: asyncio.Event,
    speed: float | None,
    mqtt: Mqtt | None,
    cot: Cot | None,
) -> None:
    """Unlike a vehicle, a replay waits for its broker, and fails without one."""
    publishers, playing = dict[str, Publisher](), secrets.token_hex(3)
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
                    publisher.put(_as_new(result, playing))
                if sender:
                    sender.put(result)
                write([result])
            await asyncio.sleep(0)
        for publisher in publishers.values():
            await publisher.make_room(_BROKER_PATIENCE_S, stop, everything=True)
