"""Track-to-track association: one vehicle's frame against the objects as the others have them."""

import itertools
import math
import statistics
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from fusion.fleet.groups import Group, Groups
from fusion.fleet.places import Place, mean_of, sigmas2, summed
from fusion.fleet.vehicles import Member, Vehicle
from fusion.geodesy.algebra import Vec

_GATE = 12.0  # squared sigmas; by chance, one pair in 400
_APART_M = 0.45  # cameras are out of register, and each sees another side of a person
_OWN_SHARE = 0.35  # of a track's variance, what does not move the vehicle's other tracks alike
_SPEED_MPS, _SPEED_SHARE = 1.0, 0.3  # one sigma between two trackers' velocities
# In squared sigmas. A pair stays unless another is clearly better, and an object that many see is likelier real.
_LOYALTY, _PER_WITNESS, _OTHER_LABEL = 4.0, 3.0, 6.0
PATIENCE = 3
"""Frames for which a track must fit elsewhere to leave its company: people who pass each other confuse one or two."""
_SNUG_SIGMAS = 0.5  # with the shared offset gone, a true pair is this near; a chance pair is anywhere in the gate
_MOST_WITNESSES = 6  # once they are registered, more add nothing to the match but cost
_REACH_SIGMAS, _REACH_M = 5.0, 5.0  # safely beyond the gate


class Offer(NamedTuple):
    """A group as the other vehicles have it. No `velocity` is compared where a wild compass makes a post move."""

    group: Group
    place: Place
    velocity: Vec | None
    label: str | None
    witnesses: int


class _Pair(NamedTuple):
    row: int
    offer: Offer
    apart: Vec
    bias: float
    """The part of its cost that is not of distance."""


def associate(groups: Groups, members: list[Member], time: float) -> tuple[dict[int, Offer], int]:
    """Regroup one vehicle's tracks. Gives what each was matched with, by row, and how many fit snugly.

    They are matched first within their whole errors, which shows the offset that they share; then without it, more
    sharply.
    """
    vehicle, fresh = members[0].vehicle, set(members)
    places = [member.place_at(time) or member.past[-1].place for member in members]
    offers, pairs = dict[Group, Offer | None](), list[_Pair]()
    for row, (member, place) in enumerate(zip(members, places, strict=True)):
        variance_m2, own = place.variance_m2, groups.of.get(member)
        for group in groups.cells.near(place.ecef, _REACH_SIGMAS * math.sqrt(variance_m2) + 3 * _REACH_M):
            if group not in offers:
                offers[group] = _offer(group, vehicle, time) if group.members.get(vehicle, member) in fresh else None
            if offer := offers[group]:
                reach_m = _REACH_SIGMAS * math.sqrt(variance_m2 + offer.place.variance_m2) + _REACH_M
                if math.dist(place.ecef, offer.place.ecef) < reach_m:
                    bias = _unlike(member, offer) - _LOYALTY * (group is own)
                    pairs.append(_Pair(row, offer, offer.place.offset_to(place), bias))
    chosen, shift = _assign(places, pairs, (0.0, 0.0), 1.0), (0.0, 0.0)
    if len(chosen) >= 3:
        north_m, east_m = (statistics.median(pair.apart[k] for pair in chosen) for k in (0, 1))
        chosen = _assign(places, pairs, shift := (north_m, east_m), _OWN_SHARE)
    matches = {pair.row: pair.offer for pair in chosen}
    for row, member in enumerate(members):
        own, wanted = groups.of.get(member), matches[row].group if row in matches else None
        stays = own and (wanted is own or not (wanted or offers.get(own)))
        member.doubts = 0 if stays else member.doubts + 1
        if not (stays or (own and len(own.members) > 1 and member.doubts < PATIENCE)):
            groups.move(member, wanted, time)
    for member, place in zip(members, places, strict=True):
        groups.changed[groups.of[member]] = None
        groups.cells.put(groups.of[member], place.ecef)
    snug_m = (_APART_M + _SNUG_SIGMAS * math.sqrt(places[pair.row].variance_m2) for pair in chosen)
    return matches, sum(math.dist(pair.apart[:2], shift) < most for pair, most in zip(chosen, snug_m, strict=True))


def _offer(group: Group, without: Vehicle, time: float) -> Offer | None:
    everyone = ((member, place) for member in group.trusted(without) if (place := member.place_at(time)))
    if not (placed := list(itertools.islice(everyone, _MOST_WITNESSES))):
        return None
    best = min(placed, key=lambda each: (bool(each[0].vehicle.turn_rad), each[1].variance_m2))[0]
    found = None if without.turn_rad or best.vehicle.turn_rad else best.at(time)
    velocity = found[0].track.velocity_ned_mps if found else None
    return Offer(group, mean_of([place for _, place in placed]), velocity, best.track.label, len(placed))


def _unlike(member: Member, offer: Offer) -> float:
    track = member.track
    cost = _OTHER_LABEL * bool(track.label and offer.label and track.label != offer.label)
    if offer.velocity:
        spread_mps = _SPEED_MPS + _SPEED_SHARE * math.hypot(*offer.velocity[:2])
        cost += min((math.dist(track.velocity_ned_mps[:2], offer.velocity[:2]) / spread_mps) ** 2, _GATE / 2)
    return cost


def _assign(places: list[Place], pairs: list[_Pair], shift: tuple[float, float], share: float) -> list[_Pair]:
    columns, gated = dict[Group, int](), dict[tuple[int, int], tuple[float, _Pair]]()
    for pair in pairs:
        row, offer, (north_m, east_m, _), bias = pair
        flat = summed(places[row].flat, offer.place.flat, share, _APART_M**2)
        if (cost := bias + sigmas2(north_m - shift[0], east_m - shift[1], flat)) < _GATE:
            cost -= _GATE + _PER_WITNESS * math.log(offer.witnesses)
            gated[row, columns.setdefault(offer.group, len(columns))] = cost, pair
    table = np.zeros((len(places), len(columns)))
    for cell, (cost, _) in gated.items():
        table[cell] = cost
    matched = zip(*(each.tolist() for each in linear_sum_assignment(table)), strict=True)
    return [gated[cell][1] for cell in matched if cell in gated]
