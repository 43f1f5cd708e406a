"""`fusion fleet` on several vehicles' logs."""

import hashlib
import heapq
import math
import re
from collections.abc import Iterable, Iterator, Sequence

from msgspec.structs import replace

from fusion.fleet.picture import FLUSH_S, Fleet
from fusion.playback.replay import Replay
from fusion.results import FLEET, Candidate, Find, Fix, Footprint, Lasting, Platform, Result, Track
from fusion.search.author import Author


def replay_fleet(replays: Sequence[Replay]) -> Iterator[list[Result]]:
    names: set[str] = set()
    streams = [_timed(replay, names) for replay in replays]
    run_id = hashlib.sha256(repr([[path.name for path in each.plan.inputs] for each in replays]).encode())
    return fuse(heapq.merge(*streams, key=lambda pair: pair[0]), run_id.hexdigest()[:12])


def fuse(arrivals: Iterable[tuple[float, Result]], run_id: str = "") -> Iterator[list[Result]]:
    fleet, flushed = Fleet(run_id), -math.inf
    arrival = 0.0
    for arrival, message in arrivals:
        if arrival - flushed >= FLUSH_S:
            yield fleet.flush(arrival)
            flushed = arrival
            fleet.log_faults()
        if isinstance(message, Candidate):
            yield [message]
        else:
            fleet.put(message, arrival)
    yield fleet.flush(arrival) + fleet.flush(arrival, last=True)


def _renamed(message: Lasting, name: str) -> Lasting:
    """Its callsigns too, which would otherwise be another vehicle's."""
    author = Author(name, None, "")
    if not isinstance(message := author.claim(message), Find):
        return message
    members = (replace(m, callsign=author.prefix + re.findall(r"\d+", f"0 {m.callsign}")[-1]) for m in message.members)
    return replace(message, callsign=f"{author.prefix}{message.number}", members=tuple(members))


def _timed(replay: Replay, names: set[str]) -> Iterator[tuple[float, Result]]:
    """Logs with no config all have the same id, so later ones are numbered."""
    reached, name = 0.0, ""
    for results in replay.batches():
        for result in results:
            if not name:
                taken = result.platform in names or result.platform == FLEET
                names.add(name := f"{result.platform}-{len(names) + 1}" if taken else result.platform)
            if isinstance(result, Lasting) and result.platform != name:
                result = _renamed(result, name)
            result.platform = name
            reached = max(reached, result.time) if isinstance(result, Platform | Track | Footprint | Fix) else reached
            yield reached, result
