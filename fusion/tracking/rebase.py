"""Carries the tracks over from one estimate of the sensors' errors to the next."""

import numpy as np

from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import DRIFT, GROUPS, MOVES, POSE, Estimate, slots_of
from fusion.geolocation.pose import Pose, design_of, kept_after
from fusion.tracking.filters import Filters
from fusion.tracking.motion import DRIFTS, MODELS, POSITION, SIZE


def rebase(filters: Filters, poses: list[Pose], old: Estimate, new: Estimate) -> None:
    """`poses` are those of each track's last measurement. A change of the mean moves each state by its sensitivity.

    A repair moves a track as it moves that last measurement, so not at all if the fault came later.
    """
    sensitivities: Array = np.zeros((len(poses), MODELS, SIZE, len(new.mean)))
    sensitivities[..., old.columns] = filters.states[..., 1:]
    states, change = filters.states[..., :1], new.mean - old.mean
    followed = np.zeros(len(change), dtype=bool)
    followed[old.columns] = True
    if new.since != old.since or not followed[new.columns].all():
        direct = filters.jacobian @ _designs(poses, new)
        # A correction that the track has not been following moves it as it would have moved its last fix.
        sensitivities[:, :, POSITION, ~followed] = direct[:, None, :, ~followed]
        if new.since != old.since:
            sensitivities[..., DRIFT] *= followed[DRIFT]
            latest = max(poses, key=lambda pose: pose.time)
            kept = np.repeat(kept_after(new.since - old.since, latest.shared), 3)
            change[DRIFT] = new.mean[DRIFT] - kept * old.mean[DRIFT]
            states, sensitivities = _hand_over(filters, sensitivities, direct[..., DRIFT], kept, latest, old, new)
    moved = states + sensitivities @ change[:, None]
    if new.repairs is not old.repairs:
        times = np.array([pose.time for pose in poses])
        repaired = np.matvec(_designs(poses, new), new.repair_at(times) - old.repair_at(times))
        moved[:, :, POSITION, 0] += np.matvec(filters.jacobian, repaired)[:, None]
    filters.joint = np.concatenate([filters.covariances, moved, sensitivities[..., new.columns]], axis=3)


def _designs(poses: list[Pose], estimate: Estimate) -> Array:
    """Each pose's `design_of`, over the whole vector of corrections."""
    distinct = {id(pose): pose for pose in poses}
    designs = np.zeros((len(distinct), MOVES, len(estimate.mean)))
    for design, pose in zip(designs, distinct.values(), strict=True):
        design[:, slots_of(estimate.cameras.index(pose.rig.name))] = design_of(pose)
    places = {key: place for place, key in enumerate(distinct)}
    return designs[[places[id(pose)] for pose in poses]]


def _hand_over(
    filters: Filters, sensitivities: Array, direct: Array, kept: Array, pose: Pose, old: Estimate, new: Estimate
) -> tuple[Array, Array]:
    """The adjustment knows the drifts anew, so each track gives up its own guess of them.

    Its position becomes where the object *appears*, which it knows well whatever the drifts are. That is off by
    exactly the new estimate's error, and by the little of the old one's that the filter was still lagging behind.
    """
    known, axes = np.array(new.drift_sigmas)[GROUPS] > 0, np.kron(np.eye(2), pose.ned_from_ecef)
    given_up = axes[known].T @ axes[known]
    transform = np.tile(np.eye(SIZE), (len(direct), 1, 1, 1))
    transform[:, 0, POSITION, DRIFTS] = filters.jacobian[..., POSE] @ given_up
    transform[..., DRIFTS, DRIFTS] -= given_up
    sensitivities = transform @ sensitivities
    lagging = sensitivities[..., DRIFT].copy()
    lagging[:, :, POSITION] -= direct[:, None] * kept * known
    lost = lagging @ old.covariance[DRIFT, DRIFT] @ lagging.mT
    filters.covariances[...] = transform @ filters.covariances @ transform.mT + lost
    sensitivities[..., DRIFT] = 0.0
    sensitivities[:, :, POSITION, DRIFT] = direct[:, None]
    return transform @ filters.states[..., :1], sensitivities
