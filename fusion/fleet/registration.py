"""What the vehicles' tracks tell of their errors: the usual small ones, and a wild compass or clock."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from fusion.adjustment.registration import Points, overlay, solve
from fusion.fleet.systems import SystemTrack, SystemTracks
from fusion.fleet.vehicles import AHEAD_S, HISTORY_S, LocalTrack, Report, Vehicle, predict

# What no error of its vehicle explains of a track's: a person's size, a share of its sigma, and a filter's lag.
_OWN_M, _OWN_SIGMAS, _SMEAR_S = 0.5, 0.2, 0.15
_LEGACY_SIGMAS = 0.7  # with no apparent place, each track has averaged the drifts over its own age
_LEAST_OBJECTS = 4  # two fit any pattern, and three often do
_LEAST_MATCHES = 3.0  # of those, as `overlay` counts them: a near miss is a part of one
_MOST_OBJECTS = 40  # it bounds the cost
_SOONEST_S, _LATEST_S = 0.3, 5.0  # between two searches; while they find nothing, the others mostly look elsewhere
_MOST_TURN_RAD = math.radians(45)
_FIT, _BETTER = 0.55, 0.25  # shares of the objects: that must fit, and by which a blunder must beat sound equipment
_ON_TIME = 0.9  # agreement; lags that fitted PETS by chance came at 0.95 or more, and true ones at 0.76 or less
_LEAST_LAG_S = 1.0  # less moves a walker no further than a sound vehicle's errors do


def register(vehicles: Iterable[Vehicle], systems: Iterable[SystemTrack]) -> None:
    """Set each vehicle's `errors`. One that is late is set beside what the others saw at its own time."""
    sets, reports, rows = dict[tuple[Vehicle, bool], int](), list[Report](), list[tuple[int, int, float]]()
    for system in systems:
        seeing = [
            each for each in system.locals.values() if not each.vehicle.doubted and each.track.state == "confirmed"
        ]
        if len(times := sorted(local.time for local in seeing)) < 2:
            continue
        for time in (times[0], times[-1]) if times[-1] - times[0] > AHEAD_S else times[-1:]:
            if len(found := {local: report for local in seeing if (report := local.at(time))}) > 1:
                keys = ((local.vehicle, local.time - time > AHEAD_S) for local in found)
                rows += [(len(reports), sets.setdefault(key, len(sets)), time) for key in keys]
                reports += found.values()
    twins = [(sets.setdefault((v, False), len(sets)), then) for (v, past), then in list(sets.items()) if past]
    if reports:
        firsts, of_set, at = map(np.array, zip(*rows, strict=True))
        state = predict(reports, at, registered=False)
        places_m = np.matvec(state.axes[:, :2], state.ecef - state.ecef[firsts])
        shares = np.array([_OWN_SIGMAS if report.track.apparent_m else _LEGACY_SIGMAS for report in reports])
        smear_m = _SMEAR_S * np.hypot(*state.velocity[:, :2].T)
        noise_m = np.sqrt(_OWN_M**2 + shares**2 * state.variance_m2 + smear_m**2)
        solved = solve(np.unique_inverse(firsts)[1], of_set, places_m, state.jacobian, noise_m, twins)
    for vehicle in vehicles:
        vehicle.errors = solved[sets[vehicle, False]] if (vehicle, False) in sets else None


def find_blunder(vehicle: Vehicle, own: Sequence[LocalTrack], systems: SystemTracks) -> bool:
    """Set the vehicle's turn or lag anew if that lays its objects over the others', and say so.

    A turn is about one vehicle, so it names the culprit. Of two clocks either may be wrong, so that takes a third.
    """
    eye, own = vehicle.ecef, own[:_MOST_OBJECTS]
    if not eye or len(own) < _LEAST_OBJECTS or abs(vehicle.time - vehicle.examined) < vehicle.patience_s:
        return False
    vehicle.examined, vehicle.patience_s = vehicle.time, min(max(1.5 * vehicle.patience_s, _SOONEST_S), _LATEST_S)
    latest = predict([local.past[-1] for local in own], own[0].time)
    middle, sigma_m = np.median(latest.ecef, axis=0).tolist(), math.sqrt(np.median(latest.variance_m2))
    near = sorted(systems.near([middle]), key=lambda system: math.dist(system.ecef, middle))
    witnesses = [each for system in near if (each := system.trusted(vehicle))][: 2 * _MOST_OBJECTS]
    others = [min(each, key=lambda local: local.track.ce90_m) for each in witnesses]
    if (count := min(len(own), len(others))) < _LEAST_OBJECTS:
        return False
    our_end, their_end = max(local.time for local in own), float(np.median([local.time for local in others]))

    def points(tracks: Sequence[LocalTrack], time: float, registered: bool) -> Points:
        if len(reports := [report for local in tracks if (report := local.at(time))]) < _LEAST_OBJECTS:
            return np.empty(0, complex)
        return np.asarray((predict(reports, time, registered).ecef - eye) @ latest.axes[0].T @ [1, 1j, 0] + 1e-6)

    def fit(lag_s: float, most_turn_rad: float | None = None) -> tuple[float, float]:
        """The share that fits with this much more lag; and its turn, which with a limit replaces the present one."""
        time, back = min(our_end - lag_s, their_end), np.exp(-1j * vehicle.turn_rad) if most_turn_rad else 1
        ours, theirs = points(own, time + lag_s, False), points(others, time, True)
        matches, turn_rad = overlay(ours * back, theirs, sigma_m, most_turn_rad)
        return matches / count, turn_rad

    needed = max(fit(0.0)[0] + _BETTER, _FIT, _LEAST_MATCHES / count)
    share, turn_rad = fit(0.0, _MOST_TURN_RAD)
    if share > needed:
        vehicle.start_again(turn_rad if abs(turn_rad) * math.dist(eye, middle) > 3 * sigma_m else 0.0, vehicle.lag_s)
        return True
    sound = {local.vehicle for each in witnesses for local in each if local.vehicle.fits}
    if needed >= 1 or len(sound) < 2 or (vehicle.agreement > _ON_TIME and not vehicle.lag_s):
        return False
    coarse_s = max(np.arange(2 - HISTORY_S, HISTORY_S - 1).tolist(), key=lambda lag_s: fit(lag_s)[0])
    share, lag_s = max((fit(lag_s)[0], lag_s) for lag_s in (coarse_s + np.linspace(-0.6, 0.6, 7)).tolist())
    if share > needed:
        lag_s += vehicle.lag_s
        vehicle.start_again(vehicle.turn_rad, round(lag_s, 1) if abs(lag_s) >= _LEAST_LAG_S else 0.0)
    return share > needed
