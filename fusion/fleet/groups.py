"""Objects as groups of the vehicles' tracks, with at most one from each vehicle."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from fusion.fleet.places import Cells
from fusion.fleet.vehicles import AHEAD_S, Member, Vehicle
from fusion.geodesy import ecef_to_geodetic
from fusion.results import Track

_RECOUNT_S = 0.5  # footprints come once a second
_NEIGHBOURS_M = 100.0  # a vehicle with no track this near is no witness: its detector may be off


@dataclass(slots=True, eq=False)
class Group:
    """`said` is its last message, if subscribers take it to be there."""

    born: float
    members: dict[Vehicle, Member] = field(default_factory=dict)
    name: str = ""
    said: Track | None = None
    blind: tuple[float, int] = (-math.inf, 0)

    def trusted(self, without: Vehicle | None = None) -> list[Member]:
        """Those of doubted vehicles only if there are no others."""
        members = [member for member in self.members.values() if member.vehicle is not without]
        return [member for member in members if not member.vehicle.doubted] or members


class Groups:
    def __init__(self) -> None:
        self.of: dict[Member, Group] = {}
        self.cells, self.changed = Cells[Group](), dict[Group, None]()

    def __iter__(self) -> Iterator[Group]:
        return iter(dict.fromkeys(self.of.values()))

    def move(self, member: Member, group: Group | None, time: float) -> None:
        """To a new group if none is given. When that ends its old one, the older name lives on."""
        own = self.of.get(member)
        if group and own and own.said and len(own.members) == 1 and (not group.said or own.born < group.born - AHEAD_S):
            own.name, group.name, own.said, group.said = group.name, own.name, group.said, own.said
            own.born, group.born = group.born, own.born
        self.leave(member)
        if group and (displaced := group.members.get(member.vehicle)):
            self.move(displaced, None, time)
        group = self.of[member] = group or Group(time)
        group.members[member.vehicle], member.doubts, self.changed[group] = member, 0, None
        self.cells.put(group, member.past[-1].place.ecef)

    def leave(self, member: Member) -> None:
        if group := self.of.pop(member, None):
            del group.members[member.vehicle]
            self.changed[group] = None
            if not group.members:
                self.cells.discard(group)

    def blind(self, group: Group, time: float) -> int:
        """How many vehicles look at it and do not see it."""
        if abs(time - group.blind[0]) > _RECOUNT_S:
            ecef = next(iter(group.members.values())).past[-1].place.ecef
            nearby = {v for other in self.cells.near(ecef, _NEIGHBOURS_M) for v in other.members} - group.members.keys()
            looking = [v for v in nearby if v.time - v.lag_s > time - AHEAD_S and not v.doubted]
            lat_deg, lon_deg, _ = ecef_to_geodetic(*ecef) if looking else (0.0, 0.0, 0.0)
            group.blind = time, sum(vehicle.sees(lat_deg, lon_deg, time) for vehicle in looking)
        return group.blind[1]
