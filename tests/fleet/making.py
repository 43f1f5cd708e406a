"""What vehicles would publish of a scene, made with pymap3d alone."""

import heapq
from dataclasses import dataclass

import numpy as np
import pymap3d as pm

from fusion.playback.fleet import fuse
from fusion.results import Find, Footprint, Platform, Removed, Track

ORIGIN, START = (47.3, 11.4, 600.0), 1773483600.0


def spot(place, sigma_m):
    """`place` is metres north and east, as a complex number."""
    lat, lon, _ = map(float, pm.ned2geodetic(place.real, place.imag, 0, *ORIGIN))
    cov = (sigma_m**2, 0.0, 0.0), (0.0, sigma_m**2, 0.0), (0.0, 0.0, 1.0)
    return dict(lat_deg=lat, lon_deg=lon, hae_m=600.0, msl_m=550.0, cov_ned_m2=cov, ce90_m=2.146 * sigma_m, le90_m=1.6)


def place_of(message):
    return complex(*pm.geodetic2ned(message.lat_deg, message.lon_deg, 600.0, *ORIGIN)[:2])


def find(platform, key, place, sigma_m=3.0, time=START, **changes):
    usual = dict(time=time, first_time=time, updated=time, number=1, state="last_seen", id=None, label=None, run_id="a")
    usual |= dict(sightings=5, moving=False, origin="track")
    return Find(platform=platform, find_id=key, **spot(place, sigma_m) | usual | changes)


@dataclass
class Crowd:
    """Every other object walks in a circle."""

    count: int = 10
    middle: complex = 0j
    seed: int = 0

    def __post_init__(self):
        rng, side = np.random.default_rng(self.seed), int(np.ceil(self.count**0.5))
        grid = np.array([complex(*divmod(k, side)) for k in range(self.count)]) - (side - 1) / 2 * (1 + 1j)
        self._homes = self.middle + 40 * grid + rng.uniform(-9, 9, (self.count, 2)) @ [1, 1j]
        self._phases = rng.uniform(0, 7, self.count)
        self._rates = np.arange(self.count) % 2 * rng.choice([-0.25, 0.25], self.count)

    def at(self, t):
        """Places and velocities."""
        arms = 10 * np.exp(1j * (self._phases + self._rates * t))
        return self._homes + arms, 1j * self._rates * arms

    def miss_m(self, message):
        return np.abs(self.at(message.time - START)[0] - place_of(message)).min()


def hovering(name, crowd, bearing_deg, seconds=20, heading_deg=0.0, shift=0j, clock_s=0.0, delay_s=0.0, legacy=False):
    """(arrival, message) at two frames a second, from 250 m away. A `legacy` one is on the release without finds."""
    rng, eye = np.random.default_rng(round(bearing_deg)), crowd.middle + 250 * np.exp(1j * np.radians(bearing_deg))
    turn, lens = np.exp(1j * np.radians(heading_deg)), spot(eye + shift, 1.0)
    where = dict(lat_deg=lens["lat_deg"], lon_deg=lens["lon_deg"], hae_m=750.0)
    outline = [(s["lat_deg"], s["lon_deg"]) for k in range(4) if (s := spot(crowd.middle + 400 * 1j**k, 1.0))]
    for frame in range(2 * seconds):
        t = frame / 2 + bearing_deg / 1000
        (places, velocities), head = (
            crowd.at(t),
            dict(time=START + t + clock_s, platform=name, run_id="a", seq=frame + 1),
        )
        places = eye + shift + (places - eye) * turn + rng.normal(0, 0.15, (crowd.count, 2)) @ [1, 1j]
        messages = [Platform(**head, **where, msl_m=700.0, yaw_deg=0.0, pitch_deg=0.0, roll_deg=0.0)]
        for k, (place, velocity) in enumerate(zip(places, (velocities * turn).tolist(), strict=True)):
            own = dict(track_id=f"t{k}", state="confirmed", id=None, label=None, stale_time=head["time"] + 1.5)
            own |= dict(velocity_ned_mps=(velocity.real, velocity.imag, 0.0), apparent_m=None if legacy else (0.0, 0.0))
            messages.append(Track(**head, **own, **spot(place, 0.5 if legacy else 5.0)))
            if not (legacy or frame % 4):
                seen = dict(state="in_view", track_id=f"t{k}", moving=bool(velocity), first_time=START, seq=frame + 1)
                seen["number"] = k + 1
                messages.append(find(name, f"f{k}", place, 5.0, head["time"], **seen))
        if not (legacy or frame % 2):
            view = dict(camera="eoir", azimuth_deg=0.0, elevation_deg=-30.0, fov_deg=(60.0, 40.0), outline=outline)
            messages.append(Footprint(**head, **where, **view))
        yield from ((START + t + delay_s, message) for message in messages)


def fused(*streams):
    return [result for results in fuse(heapq.merge(*streams, key=lambda pair: pair[0])) for result in results]


def standing_finds(results):
    """The last word on each, by number."""
    last = {result.find_id: result for result in results if isinstance(result, Find)}
    gone = {result.key for result in results if isinstance(result, Removed)}
    return {each.number: each for key, each in last.items() if each.state != "merged" and key not in gone}
