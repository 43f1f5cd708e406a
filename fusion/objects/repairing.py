"""Places that were seen while a sensor was at fault, moved by what has since been learned of that fault."""

import dataclasses

import numpy as np

from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import Estimate
from fusion.geolocation.repairs import LEVEL
from fusion.objects.observations import Fit, Observation

_LEAST_M = 0.05  # a smaller move is not worth a new fit


def repaired_observations(observations: list[Observation], estimate: Estimate) -> list[Observation] | None:
    """None if none has moved."""
    repaired, furthest_m = [], 0.0
    for each in observations:
        repair = estimate.repair_at(each.time) if _is_remembered(each.time, estimate) else None
        if repair is None:
            repaired.append(each)
            continue
        move = each.sensitivity @ (repair - each.repair)
        furthest_m = max(furthest_m, float(np.linalg.norm(move)))
        repaired.append(each._replace(ecef=each.ecef + move, repair=repair))
    return repaired if furthest_m > _LEAST_M else None


def repaired_fit(fit: Fit, estimate: Estimate) -> Fit:
    """For one whose observations are no longer at hand. They are taken to have had equal shares in it."""
    if not _is_remembered(fit.times[0], estimate):
        return fit
    repair = estimate.repair_at(fit.times).mean(axis=0)
    return dataclasses.replace(fit, origin=fit.origin + fit.sensitivity @ (repair - fit.repair), repair=repair)


def doubt_of(fit: Fit, last_seen: float, estimate: Estimate) -> Array | None:
    """The covariance by the error of the repairs, by a position that is in dispute, and by a sensor at fault."""
    if not (repairs := estimate.repairs):
        return None
    by_changes = fit.sensitivity @ repairs.selection.T * repairs.profiles(fit.times).mean(axis=0)
    level = fit.sensitivity[:, LEVEL]
    doubt: Array = by_changes @ repairs.covariance @ by_changes.T + repairs.widening(last_seen) * fit.place(estimate)[1]
    return doubt + level @ repairs.dispute_m2(fit.times[0], last_seen) @ level.T


def _is_remembered(time: float, estimate: Estimate) -> bool:
    return not estimate.repairs or time >= estimate.repairs.horizon
