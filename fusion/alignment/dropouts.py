"""Why an instrument's samples are missing, where its decoder knows."""

from collections import deque

from drivers.messages import Part
from fusion.results import Refusal

_NEAR_S = 5.0
_KEPT = 64  # at one a second, longer than a log's sightings trail its samples


class DropoutReasons:
    def __init__(self) -> None:
        self._causes: dict[str, deque[tuple[float, str]]] = {}

    def add(self, time: float, about: Part, cause: str) -> None:
        """A time of 0 is an unknown one."""
        causes = self._causes.setdefault(f"no_{about}", deque(maxlen=_KEPT))
        if not causes or abs(time - causes[-1][0]) >= 1:
            causes.append((time, cause))

    def explain(self, refusal: Refusal, time: float) -> Refusal:
        # A gimbal that is heard may need no attitude, so its absence can be why one is asked for.
        fallback = self._causes.get("no_gimbal") if refusal.reason == "no_attitude" else None
        causes = reversed(self._causes.get(refusal.reason) or fallback or deque())
        cause = next((cause for at, cause in causes if abs(at - time) < _NEAR_S or not at), None)
        return Refusal(refusal.reason, f"{refusal.detail}; {cause}" if cause else refusal.detail)
