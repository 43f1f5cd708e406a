"""The constants by name and in people's units, and a warning for each that is far beyond its prior."""

import math
from collections.abc import Sequence

import numpy as np

from fusion.adjustment.hypotheses import Mask
from fusion.geodesy.evaluate import DEG, Array
from fusion.geolocation.corrections import (
    BORESIGHT,
    CLOCK,
    DRIFT,
    FOCAL,
    HEADING,
    HEIGHT,
    TIME,
    Estimate,
    slot_at,
    slots_of,
)
from fusion.results import Correction

_FAR_SIGMAS = 3.5  # of the prior; by chance, one of a dozen constants gets there on one vehicle in 200
_BORESIGHT, _MOUNT = "run fusion calibrate", "check mount_ypr_deg, or run fusion calibrate"
_SLOTS = (
    ("heading_deg", DEG, "check the compass and its declination"),
    ("height_m", 1.0, "check that no sea-level height is given as hae_m, and the terrain's datum"),
    *((f"boresight_{axis}_deg", DEG, _BORESIGHT) for axis in ("roll", "pitch", "yaw")),
    *((f"mount_{axis}_deg", DEG, _MOUNT) for axis in ("roll", "pitch", "yaw")),
    ("time_s", 1.0, "check that sightings have the time of their exposure"),
    ("clock_s", 1.0, "check the gimbal's source and its time_offset_s"),
    ("focal_pct", 100.0, "check fov_deg and size_px"),
    ("aspect_pct", 100.0, "check the vertical field of view against the horizontal one"),
    ("range_pct", 100.0, "check the rangefinder's unit"),
)


def name_of(index: int, cameras: Sequence[str]) -> str:
    camera, slot = slot_at(index)
    return ("" if camera is None else f"{cameras[camera]}.") + _SLOTS[slot - DRIFT.stop][0]


def correction_at(index: int, mean: Array, covariance: Array, prior_sigmas: Array) -> Correction:
    unit = _SLOTS[slot_at(index)[1] - DRIFT.stop][1]
    values = mean[index], math.sqrt(abs(covariance[index, index])), prior_sigmas[index]
    return Correction(*(round(float(value) * unit, 4) + 0.0 for value in values))


def corrections_of(
    estimate: Estimate, learned: tuple[Array, Array], prior_sigmas: Array, clocked: Sequence[bool]
) -> dict[str, Correction]:
    """What has been `learned` of the constants that are in the bounds.

    `clocked` says which cameras' gimbals keep a clock of their own."""
    return {
        name_of(index, estimate.cameras): correction_at(index, *learned, prior_sigmas)
        for index in estimate.columns.tolist()
        if index >= DRIFT.stop and (slot_at(index)[1] != CLOCK or clocked[slot_at(index)[0] or 0])
    }


def vision_words(estimate: Estimate, camera: int) -> str:
    """The sums of the corrections that pass for one another, with their drifts."""
    mean = estimate.mean[slots_of(camera)]
    (_, pitch, yaw), height_m = mean[BORESIGHT] * DEG, mean[HEIGHT] - mean[2]
    return (
        f"the ground in the video corrected the heading by {(mean[HEADING] + mean[5]) * DEG + yaw:+.1f}°, the pitch by "
        f"{pitch:+.1f}°, the height by {height_m:+.0f} m, the lens by {100 * mean[FOCAL]:+.0f} % and the time by "
        f"{mean[TIME]:+.2f} s"
    )


def warnings_of(
    cameras: Sequence[str],
    mean: Array,
    covariance: Array,
    prior_sigmas: Array,
    blunders: Mask,
    rivals: Mask,
    lone: bool,
) -> dict[str, str]:
    """By the constant's name. `rivals` could be to blame instead, and so could a `lone` landmark that moves."""
    warnings, beyond = {}, (np.abs(mean) > _FAR_SIGMAS * prior_sigmas) & (prior_sigmas > 0) & ~rivals
    others = [name_of(index, cameras) for index in np.flatnonzero(rivals).tolist()]
    others += ["the one object in view, if it moves"] * lone
    for index in np.flatnonzero(blunders | beyond).tolist():
        name, found = name_of(index, cameras), correction_at(index, mean, covariance, prior_sigmas)
        warnings[name] = (
            f"{name} needs a correction of {found.value:+.3g} ± {found.sigma:.2g}, far beyond the expected "
            f"{found.prior_sigma:.2g}; {_SLOTS[slot_at(index)[1] - DRIFT.stop][2]}"
            + (f". Or the cause is {' or '.join(others)}" if others else "")
        )
    return warnings
