"""Which of the vehicles' finds are one object. A late or corrected one takes its old self's place."""

import math
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field

import msgspec

from fusion.fleet.groups import Group
from fusion.fleet.places import Cells, Place, mean_of, sigmas2, summed
from fusion.results import Find, Mark, Removed
from fusion.tracking.names import lasting_id

MAX_FINDS = 20_000
_SAME, _CLEARLY, _OTHER = 11.0, 4.0, 30.0  # squared sigmas: to join, by how much better than the next, and to part
_SIZE_M2 = 0.3**2  # each vehicle sees another side of an object
_PACE_MPS = 3.0  # by this much a second, the word on a moving object loses its worth
_QUIET_S = 2.0  # a find that has only moved is told no oftener


@dataclass(slots=True, eq=False)
class _Cluster:
    """`parts` are by PLATFORM/FIND_ID. After a restart each is None until its vehicle's word is heard again."""

    number: int
    find_id: str
    parts: dict[str, Find | None] = field(default_factory=dict)
    said: Find | None = None
    mark: Mark | None = None
    heir: "_Cluster | None" = None

    def known(self, without: str = "") -> list[Find]:
        return [find for key, find in self.parts.items() if find and key != without]


class Finds:
    """`object_of` gives the fleet's object that a find's track now belongs to."""

    def __init__(self, object_of: Callable[[Find], Group | None]) -> None:
        self.over_limit = 0
        self._object_of, self._number = object_of, 0
        self._clusters: dict[str, _Cluster] = {}
        self._homes: dict[str, _Cluster] = {}
        self._cells, self._changed, self.in_view = Cells[_Cluster](), dict[_Cluster, bool](), dict[str, Find]()
        self._removed: list[Removed] = []
        self._of_track: dict[tuple[str, str | None], str] = {}

    def restore(self, saved: Iterable[Find]) -> None:
        for find in saved:
            mark = Mark(
                time=0.0,
                find_id=find.find_id,
                revision=find.revision,
                name=find.name,
                note=find.note,
                verdict=find.verdict,
            )
            cluster = _Cluster(
                find.number, find.find_id, dict.fromkeys(find.parts), find, mark if find.revision else None
            )
            self._clusters[find.find_id], self._number = cluster, max(self._number, find.number)
            if find.state != "merged":
                self._homes |= dict.fromkeys(find.parts, cluster)
                self._cells.put(cluster, Place.of(find).ecef)

    def put(self, find: Find) -> None:
        key = f"{find.platform}/{find.find_id}"
        home = self._homes.get(key)
        self._lose_sight(key)
        if find.state == "merged":
            self._take_out(key, self._homes.get(f"{find.platform}/{find.merged_into}"))
            return
        if find.state == "in_view":
            self.in_view[key], self._of_track[find.platform, find.track_id] = find, key
        if home and len(home.parts) > 1 and not self._has_left(find, home, key):
            self._lodge(key, find, home)
            return
        if found := self._match(find, key, home):
            self._take_out(key, found)
            found = found.heir or found
        elif home and len(home.parts) == 1:
            found = home
        else:
            self._take_out(key, None)
            found = self._new(find)
        self._lodge(key, find, found)
        self._cells.put(found, Place.of(find).ecef)

    def review(self, absent: Container[str]) -> None:
        """An absent vehicle has nothing in view. What is in view and alone may have proved to be another's object."""
        for key, find in list(self.in_view.items()):
            if find.platform in absent:
                self.put(msgspec.structs.replace(find, state="last_seen"))
            elif (home := self._homes.get(key)) and len(home.parts) == 1 and self._match(find, key, home):
                self.put(find)

    def remove(self, platform: str, find_id: str) -> None:
        self._lose_sight(f"{platform}/{find_id}")
        self._take_out(f"{platform}/{find_id}", None)

    def mark(self, mark: Mark) -> None:
        if (cluster := self._clusters.get(mark.find_id)) and mark.revision >= (
            cluster.said.revision if cluster.said else 0
        ):
            cluster.mark, self._changed[cluster] = mark, True

    def news(self, time: float, last: bool = False) -> list[Find | Removed]:
        news: list[Find | Removed] = [*self._removed]
        self._removed = []
        for cluster, urgent in list(self._changed.items()):
            if urgent or last or not cluster.said or abs(time - cluster.said.updated) >= _QUIET_S:
                del self._changed[cluster]
                if message := self._message(cluster, time):
                    cluster.said = message
                    news.append(message)
        return news

    def _lodge(self, key: str, find: Find, cluster: _Cluster) -> None:
        before, cluster.parts[key], self._homes[key] = cluster.parts.get(key), find, cluster
        self._changed[cluster] = self._changed.get(cluster) or not before or _facts(before) != _facts(find)

    def _lose_sight(self, key: str) -> None:
        if find := self.in_view.pop(key, None):
            self._of_track.pop((find.platform, find.track_id), None)

    def _new(self, find: Find) -> _Cluster:
        if len(self._clusters) >= MAX_FINDS:
            self.over_limit += 1
            self._forget(
                min(
                    self._clusters.values(),
                    key=lambda c: (not c.heir, bool(c.mark), c.said.time if c.said else math.inf),
                )
            )
        self._number += 1
        name = lasting_id(find.first_time, f"f{self._number}")
        cluster = self._clusters[name] = _Cluster(self._number, name)
        return cluster

    def _take_out(self, key: str, heir: _Cluster | None) -> None:
        """Of two that become one, the older number stays."""
        if (home := self._homes.pop(key, None)) is None:
            return
        del home.parts[key]
        self._changed[home] = True
        if home.parts:
            return
        if heir is None or heir is home:
            self._forget(home)
            return
        kept, gone = sorted((home, heir), key=lambda cluster: cluster.number)
        kept.parts, gone.parts, gone.heir, kept.mark = heir.parts, {}, kept, kept.mark or gone.mark
        self._homes |= dict.fromkeys(kept.parts, kept)
        self._cells.discard(gone)
        self._changed |= {kept: True, gone: True}

    def _forget(self, cluster: _Cluster) -> None:
        for key in cluster.parts:
            del self._homes[key]
            self._lose_sight(key)
        self._cells.discard(cluster)
        self._changed.pop(cluster, None)
        del self._clusters[cluster.find_id]
        self._removed += [Removed(time=cluster.said.time, kind="find", key=cluster.find_id)] if cluster.said else []

    def _has_left(self, find: Find, home: _Cluster, key: str) -> bool:
        others = home.known(key)
        return bool(others) and not any(f.moving for f in (find, *others)) and _misfit(find, others) > _OTHER

    def _match(self, find: Find, key: str, home: _Cluster | None) -> _Cluster | None:
        """A vehicle has already told its own finds apart. What moves is matched only while both have it in view."""

        def may_join(cluster: _Cluster) -> bool:
            return cluster is not home and all(
                (
                    other.platform != find.platform
                    or other.run_id != find.run_id
                    or (other.time < find.first_time and find.moving)
                )
                and not (find.label and other.label and find.label != other.label)
                for other in cluster.known()
            )

        group = self._object_of(find) if key in self.in_view else None
        for vehicle, member in group.members.items() if group else ():
            cluster = self._homes.get(self._of_track.get((vehicle.name, member.track.track_id), ""))
            if cluster and may_join(cluster):
                return cluster
        if find.moving:
            return None
        near = self._cells.near(Place.of(find).ecef, 2 * find.ce90_m + 20)
        fits = [
            (_misfit(find, others), c.number, c)
            for c in near
            if may_join(c)
            and (others := c.known() or list(filter(None, [c.said])))
            and not any(o.moving for o in others)
        ]
        (best, _, found), (second, *_) = [*sorted(fits), (math.inf, 0, None), (math.inf, 0, None)][:2]
        return found if best < _SAME and second > best + _CLEARLY else None

    def _message(self, cluster: _Cluster, time: float) -> Find | None:
        said, parts = cluster.said, cluster.known()
        if cluster.heir:
            return said and msgspec.structs.replace(
                said, state="merged", merged_into=cluster.heir.find_id, updated=time, parts=()
            )
        own = max(
            parts,
            key=lambda part: (part.verdict == "confirmed", bool(part.name or part.note), part.revision),
            default=said,
        )
        words = cluster.mark or own
        if words is None or own is None:
            return None
        revision = cluster.mark.revision if cluster.mark else 0
        message = msgspec.structs.replace(
            own, name=words.name, note=words.note, verdict=words.verdict, revision=revision, updated=time
        )
        if not parts:
            return message
        latest, moving = max(parts, key=lambda part: part.time), any(part.moving for part in parts)
        surest = min(parts, key=lambda part: part.ce90_m + _PACE_MPS * (latest.time - part.time))
        return msgspec.structs.replace(
            message,
            find_id=cluster.find_id,
            number=cluster.number,
            state="in_view" if any(part.state == "in_view" for part in parts) else "last_seen",
            time=(surest if moving else latest).time,
            first_time=min(part.first_time for part in parts),
            sightings=sum(part.sightings for part in parts),
            moving=moving,
            track_id=group.name or None if (group := self._object_of(latest)) else None,
            beside=(),
            seen_by=tuple(sorted({name for part in parts for name in part.seen_by or (part.platform,)})),
            parts=tuple(sorted(cluster.parts)),
            **(Place.of(surest) if moving else mean_of(_one_for_each_vehicle(parts))).spot(),
        )


def _one_for_each_vehicle(parts: list[Find]) -> list[Place]:
    """Its constant errors outlast a restart, so a vehicle counts once."""
    return [Place.of(part) for part in {p.platform: p for p in sorted(parts, key=lambda p: -p.ce90_m)}.values()]


def _misfit(find: Find, others: list[Find]) -> float:
    own, theirs = Place.of(find), mean_of(_one_for_each_vehicle(others))
    north_m, east_m, _ = theirs.offset_to(own)
    return sigmas2(north_m, east_m, summed(own.flat, theirs.flat, 1.0, _SIZE_M2))


def _facts(find: Find) -> tuple[object, ...]:
    return find.state, find.seen_by, find.moving, find.name, find.note, find.verdict, find.revision
