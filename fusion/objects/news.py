"""When a find is worth another message. Its place creeps with every look, and a radio cannot carry all that."""

import math

from fusion.geodesy.ellipsoid import to_ecef
from fusion.objects.item import Item
from fusion.results import Find

QUIET_S = 2.0
"""The least time between two messages on one find, unless the second is urgent."""
REMINDER_S = 10.0
_SHARE, _LEAST_M = 0.2, 0.2  # of the bound: a smaller change hardly alters the chance that the object is within it
_FACTS = tuple(name for name in Find.__struct_fields__ if name not in ("platform", "run_id", "seq", "updated"))


def is_urgent(item: Item) -> bool:
    """It is new, has changed its state, or has been marked."""
    if (said := item.said) is None or said.state != item.state:
        return True
    return (item.revision, item.name, item.note, item.verdict) != (said.revision, said.name, said.note, said.verdict)


def has_news(item: Item) -> bool:
    if (said := item.said) is None:
        return True
    moved_m = math.dist(item.ecef, to_ecef(math, said.lat_deg, said.lon_deg, said.hae_m))
    sigma_m = math.sqrt(sum(said.cov_ned_m2[k][k] for k in range(3)))
    changed = max(moved_m, 1.5 * abs(item.sigma_m - sigma_m)) > max(_SHARE * said.ce90_m, _LEAST_M)
    seen = item.time - said.time >= REMINDER_S or (item.time > said.time and not item.viewers)
    return changed or seen or (item.moving, item.label) != (said.moving, said.label)


def differs(message: Find, said: Find | None) -> bool:
    return said is None or any(getattr(message, fact) != getattr(said, fact) for fact in _FACTS)
