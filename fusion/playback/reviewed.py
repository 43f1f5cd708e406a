"""A replay's finds and candidates, joined with what reviewers have saved.

Finds are worked out anew at each replay, and more photos would number them otherwise. So each is known again by a
sighting that it had when it was saved, and takes the callsign and the words that it had then.
"""

import hashlib
import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from fusion.geodesy import geodetic_to_ecef
from fusion.playback.placing import Placer
from fusion.playback.poses import Poses
from fusion.recording.work import REVIEW, Work
from fusion.results import Candidate, Find, InPicture, Member, Refusal, Removed, Result
from fusion.search.author import prefix_of
from fusion.search.document import key_of
from fusion.tracking.names import lasting_id

log = logging.getLogger("fusion")

_LETTERS = "ABCDEFGHJKLMNPRSTUVWXYZ"  # none that looks like a digit
_SAME_SPOT = 0.02  # of the picture: a box is placed by its middle or by its foot, as the ground is known


def letters_of(seed: bytes) -> str:
    return "".join(_LETTERS[byte % len(_LETTERS)] for byte in hashlib.sha256(seed).digest()[:3])


def named(find: Find, prefix: str, number: int, search_id: str) -> Find:
    callsign = f"{prefix}{number}"
    find_id = lasting_id(
        find.first_time, f"f{number}-{hashlib.sha256(f'{callsign}{search_id}'.encode()).hexdigest()[:6]}"
    )
    members = (Member(f"{find.platform}/{find_id}", callsign, find.time, 0.0),)
    return replace(find, find_id=find_id, number=number, callsign=callsign, search_id=search_id, members=members)


class Queued(NamedTuple):
    """A candidate that nobody has accepted."""

    candidate: Candidate
    picture: InPicture | None
    dismissed: bool


class Reviewed:
    """It holds back a replay's finds and candidates until all are known. `warnings` are those that it has logged."""

    def __init__(self, poses: Poses) -> None:
        self._poses, self._shelf, self.warnings = poses, poses.shelf, list[str]()
        self._finds, self._candidates = dict[tuple[int, str], Find](), list[tuple[int, Candidate]]()

    def hold(self, results: Iterable[Result]) -> list[Result]:
        """Those of the latest engine. Gives the others."""
        aircraft, others = len(self._poses.engines) - 1, list[Result]()
        for result in results:
            if isinstance(result, Find):
                self._finds[aircraft, result.find_id] = result
            elif isinstance(result, Candidate):
                self._candidates.append((aircraft, result))
            elif isinstance(result, Removed) and result.kind == "find":
                self._finds.pop((aircraft, result.key), None)
            else:
                others.append(result)
        return others

    def finds(self, saved: Sequence[Find], work: Work, placer: Placer) -> list[Find]:
        """Every saved one, placed anew where that can be done, and then those that are new. Words are not joined."""
        fresh = {key: find for key, find in self._finds.items() if find.state != "merged"}
        pictures = [engine.pictures_of() for engine in self._poses.engines]
        spots = defaultdict[tuple[str, int | None], list[tuple[InPicture, tuple[int, str]]]](list)
        for key in fresh:
            for spot in pictures[key[0]].get(key[1], ()):
                spots[spot.fingerprint, spot.frame].append((spot, key))
        matches = {key_of(old): _match(old, spots, fresh) for old in saved if old.search_id == REVIEW}
        counts, finds = Counter(matches.values()), []
        for old in saved:
            match = matches.get(key_of(old))  # several that match one stay apart, as they were
            finds.append(self.placed(old, placer, fresh[match] if match and counts[match] == 1 else None))
        finds += self._christened([find for key, find in fresh.items() if key not in counts], work)
        for callsign in sorted(name for name, count in Counter(f.callsign for f in finds).items() if count > 1):
            self._warn(f"two reviews have each given the callsign {callsign} to a find; both are kept")
        return finds

    def queue(self, work: Work) -> list[Queued]:
        """The surest first."""
        marked = {_where(find.picture) for find in work.finds.values() if find.picture}
        judged = sorted(work.judged.values(), key=lambda each: each.time)
        dismissed, queue = {_where(each.picture): each.dismissed for each in judged}, []
        for aircraft, each in sorted(self._candidates, key=lambda pair: -(pair[1].confidence or 0.0)):
            x, y = self._poses.engines[aircraft].sensors.cameras[each.camera].rig.shares(each.pixel)
            spot = self._shelf.spot_at(aircraft, each.camera, each.time, x, y)
            if not spot or _where(spot) not in marked:
                queue.append(Queued(each, spot, bool(spot and dismissed.get(_where(spot)))))
        return queue

    def placed(self, saved: Find, placer: Placer, fresh: Find | None = None) -> Find:
        """A team may have been sent to the saved place, so a move beyond its bound is said."""
        find = self._placed(_renewed(saved, fresh) if fresh else saved, placer)
        if (moved_m := _apart_m(saved, find)) > saved.ce90_m:
            self._warn(f"{find.callsign} now lies {moved_m:.0f} m from its saved place; tell whoever was sent there")
        return find

    def _warn(self, words: str) -> None:
        self.warnings.append(words)
        log.warning("%s", words)

    def _placed(self, find: Find, placer: Placer) -> Find:
        """One whose picture is gone, or can no longer place it, stays where it was."""
        if not (find.picture and (owned := self._shelf.owner(find.picture))):
            return find
        if find.search_id == REVIEW:
            return replace(find, picture=replace(find.picture, file=self._shelf.names[owned.picture]))
        try:
            return replace(find, **placer.fields(owned, find.picture))
        except Refusal as refusal:
            self._warn(f"{find.callsign} keeps its saved place: {refusal.detail}")
            return find

    def _christened(self, finds: list[Find], work: Work) -> list[Find]:
        """The letters come from the finds themselves, so two who open one card agree, and two cards do not."""
        finds.sort(key=lambda find: (find.first_time, find.platform, find.number))
        letters = letters_of(repr([(f.platform, f.picture and _where(f.picture), f.label) for f in finds]).encode())
        given = {each.id: each.callsign for each in (engine.config.platform for engine in self._poses.engines)}
        counts, christened = Counter[str](), []
        for find in finds:
            prefix = prefix_of(find.platform, callsign) if (callsign := given.get(find.platform)) else letters
            counts[prefix] += 1
            christened.append(named(_plain(find), prefix, work.last_number(prefix) + counts[prefix], REVIEW))
        return christened


def _where(spot: InPicture) -> tuple[object, ...]:
    return spot.fingerprint, spot.frame, spot.x, spot.y


def _apart_m(one: Find, other: Find) -> float:
    return math.dist(*(geodetic_to_ecef(each.lat_deg, each.lon_deg, one.hae_m) for each in (one, other)))


def _plain(find: Find) -> Find:
    return replace(find, run_id="", seq=0, state="last_seen", updated=find.time, beside=())


def _match(
    old: Find,
    spots: dict[tuple[str, int | None], list[tuple[InPicture, tuple[int, str]]]],
    fresh: dict[tuple[int, str], Find],
) -> tuple[int, str] | None:
    """By its picture. A track may be sampled at other frames, and is then known by its beginning."""
    if own := old.picture:
        near = [(math.hypot(s.x - own.x, s.y - own.y), key) for s, key in spots.get((own.fingerprint, own.frame), ())]
        near = [(apart, key) for apart, key in near if apart < 1e-5 or fresh[key].label == old.label]
        if near and min(near)[0] < _SAME_SPOT:
            return min(near)[1]
        if own.frame is None:
            return None
    alike = [key for key, f in fresh.items() if (f.first_time, f.id, f.label) == (old.first_time, old.id, old.label)]
    gaps = [(_apart_m(old, fresh[key]), key) for key in alike]
    return min(gaps)[1] if gaps and min(gaps)[0] < old.ce90_m else None


def _renewed(old: Find, new: Find) -> Find:
    """A dismissal does not cover what now moves, or is something else."""
    (member, *_), different = old.members, new.label != old.label or (new.moving and not old.moving)
    changed = max(member.time, member.changed) + 1e-3 if different else member.changed
    name = {
        field: getattr(old, field) for field in ("platform", "find_id", "number", "callsign", "search_id", "picture")
    }
    return replace(_plain(new), **name, members=(replace(member, time=new.time, changed=changed),))
