"""Whether a message that came from outside, by a broker or a file, can be true."""

import re
from collections.abc import Sequence

from fusion.results import MAX_REVISION, Find, Footprint, Platform, Published, Searched, Track

_LEVEL = re.compile(r"[^/+#\0]{0,200}")
"""What may stand between two slashes of a topic."""


def is_sane(message: Published) -> bool:
    """Anyone with a login may have published it."""
    if isinstance(message, Find | Searched):
        key = message.find_id if isinstance(message, Find) else message.tile
        if not (key and _LEVEL.fullmatch(key) and _LEVEL.fullmatch(message.platform)):
            return False
    numbers, places, times = list[float](), list[Sequence[float]](), [message.time]
    if isinstance(message, Platform | Footprint | Track | Find):
        places, numbers = [(message.lat_deg, message.lon_deg)], [message.hae_m or 0.0]
    if isinstance(message, Footprint):
        places += message.outline
    elif isinstance(message, Track | Find):
        (nn, ne, nd), (en, ee, ed), (dn, de, dd) = message.cov_ned_m2
        if not (0 <= nn < 1e11 and 0 <= ee < 1e11 and 0 <= dd < 1e11 and ne * ne <= (nn + 5e-5) * (ee + 5e-5)):
            return False
        if isinstance(message, Track):
            numbers += message.ce90_m, *message.velocity_ned_mps, *(message.apparent_m or ()), message.existence
            times.append(message.stale_time)
        else:
            own = [member.place for member in message.members if member.place]
            places += [place[:2] for place in own]
            numbers += message.ce90_m, *(number for place in own for number in place[2:])
            numbers += [abs(number) ** 0.5 for number in (nd, en, ed, dn, de)]
            times += message.first_time, message.updated, *(t for m in message.members for t in (m.time, m.changed))
            if not all(0 <= count <= MAX_REVISION for count in (message.number, message.revision, message.sightings)):
                return False
    on_earth = all(abs(lat_deg) <= 90 and abs(lon_deg) <= 180 for lat_deg, lon_deg in places)
    return on_earth and max(map(abs, numbers), default=0.0) < 1e6 and 0 <= min(times) <= max(times) < 1e10
