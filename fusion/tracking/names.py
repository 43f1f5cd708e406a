"""The ids of tracks and finds."""

import numpy as np


def lasting_id(time: float, ending: str | int) -> str:
    """The first moment, in milliseconds and base 36, makes it new after a restart and the same on replay."""
    return f"{np.base_repr(round(time * 1000), 36).lower()}-{ending}"
