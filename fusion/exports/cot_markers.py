"""Which finds TAK should show, and what must be sent to make it so. There is no I/O here."""

import math
from collections.abc import Callable

from fusion.exports import cot_events
from fusion.geodesy.ellipsoid import to_ecef
from fusion.results import Find, Removed, Search, Track

MAX_REMEMBERED = 20_000
"""Withdrawn markers, and as many of a server's. The others are bounded by the limit on finds."""
_STANDING_MPS, _STANDING_CE90S = 0.2, 0.5
"""Over six noisy simulated passes, a standing object's track kept under 0.11 m/s, and within 0.35 CE90 of its find."""

_Key = tuple[str, str]
"""A platform and a find's id."""


class Dismissals:
    """Tells which tracks are of dismissed finds. Where that is in doubt, the track is shown."""

    def __init__(self) -> None:
        self._track_of: dict[_Key, _Key] = {}
        self._in_view: dict[_Key, dict[str, Find]] = {}
        """By track, and then by their ids."""

    def put(self, result: Find | Removed) -> None:
        find_id = result.find_id if isinstance(result, Find) else result.key
        if track := self._track_of.pop((result.platform, find_id), None):
            del self._in_view[track][find_id]
            if not self._in_view[track]:
                del self._in_view[track]
        if isinstance(result, Find) and result.state == "in_view" and result.track_id:
            self._track_of[result.platform, find_id] = track = result.platform, result.track_id
            self._in_view.setdefault(track, {})[find_id] = result

    def cover(self, track: Track) -> bool:
        finds = self._in_view.get((track.platform, track.track_id))
        return finds is not None and all(_covers(find, track) for find in finds.values())


def _covers(find: Find, track: Track) -> bool:
    """What sets off or strays is shown at once, though it may take longer to become a new find."""
    if find.verdict != "dismissed" or track.label not in (None, find.label):
        return False
    places = (to_ecef(math, each.lat_deg, each.lon_deg, find.hae_m) for each in (find, track))
    standing = math.hypot(*track.velocity_ned_mps[:2]) <= _STANDING_MPS
    return find.moving or (standing and math.dist(*places) <= _STANDING_CE90S * find.ce90_m)


class Markers:
    """`lost` counts withdrawals that were forgotten before they could be sent."""

    def __init__(self) -> None:
        self.lost = 0
        self.shown: dict[_Key, Find] = {}
        self._withdrawn: dict[_Key, Find | None] = {}
        self._to_show, self._to_withdraw = dict[_Key, None](), dict[_Key, None]()
        self._cleared: dict[str, set[str]] = {}
        """Each platform's cleared searches."""
        self._on_server: dict[_Key, str] = {}
        """The search of each marker that the server has sent us."""
        self._unread = b""

    @property
    def owed(self) -> bool:
        return bool(self._to_show or self._to_withdraw)

    def put(self, result: Find | Removed | Search) -> None:
        if isinstance(result, Search):
            self._cleared[result.platform] = {e.search_id for e in result.cleared if e.platform == result.platform}
            for key in list(self._on_server):
                self._withdraw_if_cleared(key)
        elif isinstance(result, Removed):
            key = result.platform, result.key
            self._withdraw(key, self.shown.get(key) or self._withdrawn.get(key))
        elif result.state != "merged" and result.verdict != "dismissed":
            key = result.platform, result.find_id
            self.shown[key], self._to_show[key] = result, None
            self._withdrawn.pop(key, None)
            self._to_withdraw.pop(key, None)
        elif (key := (result.platform, result.find_id)) not in self._withdrawn:
            self._withdraw(key, result)

    def hear(self, data: bytes) -> None:
        """A server sends whoever connects the markers that it keeps.

        That is all that is left of a search that was cleared out of its range, once we have been restarted. A marker
        that we merely do not know stays: it may be the only record of a person.
        """
        tags, self._unread = cot_events.read_tags(self._unread + data)
        for platform, find_id, search_id in tags:
            self._on_server[platform, find_id] = search_id
            self._withdraw_if_cleared((platform, find_id))
            if len(self._on_server) > MAX_REMEMBERED:
                del self._on_server[next(iter(self._on_server))]

    def repeat(self, key: _Key) -> None:
        if key in self.shown:
            self._to_show[key] = None

    def repeat_all(self) -> None:
        """A server may have forgotten, and what a dying link took may never have arrived."""
        self._to_show, self._to_withdraw = dict.fromkeys(self.shown), dict.fromkeys(self._withdrawn)

    def send_next(self, send: Callable[[bytes], bool], now: float, host_time: float) -> int:
        """Gives the number of events sent, or 0 if they must wait. Finds go before withdrawals."""
        if not (queue := self._to_show or self._to_withdraw):
            return 0
        if find := self.shown.get(key := next(iter(queue))):
            events = [cot_events.find_event(find, now)]
        else:
            events = cot_events.withdrawal(*key, self._withdrawn[key], now, host_time)
        if not all(map(send, events)):
            return 0
        del queue[key]
        return len(events)

    def _withdraw_if_cleared(self, key: _Key) -> None:
        if self._on_server[key] in self._cleared.get(key[0], ()):
            del self._on_server[key]
            if key not in self.shown:
                self._withdraw(key, self._withdrawn.get(key))

    def _withdraw(self, key: _Key, last: Find | None) -> None:
        self.shown.pop(key, None)
        self._to_show.pop(key, None)
        self._withdrawn[key], self._to_withdraw[key] = last, None
        if len(self._withdrawn) > MAX_REMEMBERED:
            del self._withdrawn[oldest := next(iter(self._withdrawn))]
            self.lost += oldest in self._to_withdraw
            self._to_withdraw.pop(oldest, None)
