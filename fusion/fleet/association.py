"""Track-to-track association: which system track each local track is of, and which name each system track bears."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from fusion.fleet.systems import REACH_M, Identity, SystemTrack, SystemTracks, fuse
from fusion.fleet.vehicles import LocalTrack, Report, State, predict
from fusion.geodesy.evaluate import Array
from fusion.objects.association import Candidate, Row, associate

Witnesses = dict[SystemTrack, list[Report]]

LOST_S = 3.0
"""A name that has lost its object may pass to another track for this long: a walker behind a van, or a tree."""
_BEST_ODDS = 6.0  # log odds of a perfect pair, so the gate is 12 squared sigmas; by chance, one pair in 400
_APART_M = 0.45  # PETS's nearer views miss its labels by a median of 0.2 to 0.7 m
# Of a track's variance, what does not move its vehicle's other tracks alike. Matching by it gains 0.01 to 0.02 of IDF1.
_OWN_SHARE = 0.35
_SPEED_MPS, _SPEED_SHARE = 1.0, 0.3  # one sigma between two trackers' velocities; by judgement
_OTHER_LABEL = 3.0  # as if a detector mistook one label in 20
_PER_WITNESS = 1.5  # an object that many see is likelier real; without it, spoiled PETS loses 0.005 of IDF1
_LOYALTY = 1.0  # so that where one vehicle swaps two objects, it moves before those that did not
_MEMORY_S = 1.0  # two walkers pass through each other's gate in less; with none, spoiled PETS loses 0.026
_SNUG_SIGMAS = 0.5  # with the shared offset gone, a true pair is this near; a chance pair is anywhere in the gate
_MOST_WITNESSES = 6  # it bounds the cost; no view of PETS has more
_REACH_SIGMAS, _REACH_M = 5.0, 5.0  # safely beyond the gate
_SWERVE_MPS = 0.5  # one sigma of a walker's departure from a straight line; by judgement
# Log odds for a name, by judgement: of a perfect continuation, for each local track that is still with it, and for each
# e-fold of its support, so that of two tracks that prove to be one, the better known name lives on.
_NAME_ODDS, _PER_LOCAL, _PER_SUPPORT = 3.0, 1.5, 0.5


def regroup(systems: SystemTracks, frame: list[LocalTrack], time: float) -> tuple[dict[LocalTrack, int], int]:
    """Gives how many others see each track that was matched, and how many tracks fit snugly."""
    own = predict([local.past[-1] for local in frame], time)
    places, vehicle, fresh, witnesses = own.ecef.tolist(), frame[0].vehicle, set(frame), Witnesses()
    for system in systems.near(places):
        free = not (held := system.locals.get(vehicle)) or held in fresh or not held.present
        others = system.trusted(vehicle, _MOST_WITNESSES) if free else []
        if reports := [report for local in others if (report := local.at(time))]:
            witnesses[system] = reports
    matches, snug = _match(systems, frame, own, witnesses, time) if witnesses else ({}, 0)
    for local, place in zip(frame, places, strict=True):
        home, wanted = systems.of.get(local), matches.get(local)
        if not home or (wanted is not home and (wanted or home in witnesses)):
            systems.move(local, wanted)
        systems.put(systems.of[local], place)
    return {local: len(witnesses[system]) for local, system in matches.items()}, snug


def _match(
    systems: SystemTracks, frame: list[LocalTrack], own: State, witnesses: Witnesses, time: float
) -> tuple[dict[LocalTrack, SystemTrack], int]:
    """By each pair's recent mean log odds, so that people who pass each other neither merge nor part.

    First within their whole errors, which shows the offset that they share; then without it, more sharply.
    """
    theirs, candidates = fuse(list(witnesses.values()), time), list(witnesses)
    rows, columns, apart, covariance, slip = _compare(own, theirs)
    pairs = [(frame[row], candidates[column]) for row, column in zip(rows.tolist(), columns.tolist(), strict=True)]
    unlike = np.array([_differ(local.track.label, witnesses[system][0].track.label) for local, system in pairs])
    prior = _BEST_ODDS - _OTHER_LABEL * unlike - slip * (not frame[0].vehicle.turn_rad)
    home = np.array([systems.of.get(local) is system for local, system in pairs])
    unknown = np.where(home, _BEST_ODDS, -_BEST_ODDS).tolist()
    before = np.array([local.odds.get(system, odds) for (local, system), odds in zip(pairs, unknown, strict=True)])
    kept = np.array([math.exp(-local.interval_s / _MEMORY_S) * local.steady for local in frame])[rows]
    bonus = _LOYALTY * home + [_PER_WITNESS * math.log(len(witnesses[system])) for _, system in pairs]

    def choose(share: float) -> tuple[list[int], Array, Array]:
        now = np.maximum(prior - _misfit(apart, share * covariance, _APART_M**2), -_BEST_ODDS)
        mean = now + kept * (before - now)
        return _choose(pairs, (mean + bonus) * (mean > 0)), now, mean

    chosen, now, mean = choose(1.0)
    if len(chosen) >= 3:
        apart -= np.median(apart[chosen], axis=0)
        chosen, now, mean = choose(_OWN_SHARE)
    for local in frame:
        local.odds, local.strays = {}, False
    for (local, system), odds in zip(pairs, mean.tolist(), strict=True):
        local.odds[system] = odds
    for k in chosen:
        pairs[k][0].strays = now[k] < 0 and len(witnesses[pairs[k][1]]) > 1
    snug = np.hypot(*apart[chosen].T) < _APART_M + _SNUG_SIGMAS * np.sqrt(own.variance_m2[rows[chosen]])
    return dict(pairs[k] for k in chosen), int(snug.sum())


def match_names(
    systems: Sequence[SystemTrack], now: State, times: Array, identities: Sequence[Identity]
) -> dict[SystemTrack, Identity]:
    """A name goes with the motion and the local tracks that were published under it, however they are regrouped."""
    was = State([identity.numbers for identity in identities])
    rows, columns, apart, covariance, slip = _compare(now, was)
    pairs = [(systems[row], identities[column]) for row, column in zip(rows.tolist(), columns.tolist(), strict=True)]
    gap_s = np.array([times[row] - identity.published.time for row, (_, identity) in zip(rows, pairs, strict=True)])
    apart -= (now.velocity[rows] + was.velocity[columns])[:, :2] / 2 * gap_s[:, None]
    odds = _NAME_ODDS - slip - _misfit(apart, covariance, (_SWERVE_MPS * gap_s[:, None, None]) ** 2)
    odds += [_PER_SUPPORT * math.log(identity.support) for _, identity in pairs]
    odds += [_PER_LOCAL * len(identity.locals.intersection(system.locals.values())) for system, identity in pairs]
    odds[np.abs(gap_s) > LOST_S] = 0
    return dict(pairs[k] for k in _choose(pairs, odds))


def _compare(ours: State, theirs: State) -> tuple[NDArray[np.intp], NDArray[np.intp], Array, Array, Array]:
    """The pairs within reach: their rows, level offsets and covariances, and the log odds that velocity takes off."""
    reach_m = _REACH_SIGMAS * np.sqrt(ours.variance_m2[:, None] + theirs.variance_m2) + _REACH_M
    rows, columns = np.nonzero(cdist(ours.ecef, theirs.ecef) < np.minimum(reach_m, REACH_M))
    apart, velocity = (
        np.matvec(ours.axes[rows, :2], ours.ecef[rows] - theirs.ecef[columns]),
        theirs.velocity[columns, :2],
    )
    slip = np.hypot(*(ours.velocity[rows, :2] - velocity).T) / (_SPEED_MPS + _SPEED_SHARE * np.hypot(*velocity.T))
    covariance = ours.covariance[rows, :2, :2] + theirs.covariance[columns, :2, :2]
    return rows, columns, apart, covariance, np.minimum(slip**2, _BEST_ODDS) / 2


def _misfit(apart: Array, covariance: Array, more_m2: float | Array) -> Array:
    return np.asarray(np.vecdot(apart, np.matvec(np.linalg.inv(covariance + more_m2 * np.eye(2)), apart)) / 2)


def _choose(pairs: Sequence[tuple[Row, Candidate]], log_odds: Array) -> list[int]:
    table: dict[Row, dict[Candidate, float]] = {}
    for (row, candidate), odds in zip(pairs, log_odds.tolist(), strict=True):
        if odds > 0:
            table.setdefault(row, {})[candidate] = odds
    matches = {(row, each.candidate) for row, each in associate(table).items()}
    return [k for k, pair in enumerate(pairs) if pair in matches]


def _differ(label: str | None, other: str | None) -> bool:
    return bool(label and other and label != other)
