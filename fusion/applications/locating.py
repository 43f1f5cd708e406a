"""One sighting to one position, with no config file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from drivers.fields import checked, plain
from drivers.messages import Attitude, Gimbal, Message, Observation, Position, Problem
from fusion.config.files import config_from_table
from fusion.engine import Engine
from fusion.results import Fix, Refusal, Rejected


def locate(
    *,
    position: tuple[float, float, float],
    gimbal_deg: tuple[float, float],
    pixel: tuple[float, float],
    size_px: tuple[int, int],
    hfov_deg: float,
    attitude_deg: tuple[float, float, float] | None = None,
    range_m: float | None = None,
    terrain: float | str | Path | None = None,
    errors: Mapping[str, Any] | None = None,
) -> Fix:
    """`position` is latitude, longitude and ellipsoid height. Without an attitude, the gimbal's angles are from north.

    `terrain` is an elevation model's path, or level ground's height above the sea. `errors` has the keys of [errors].
    Raises Refusal if there is no position, and ValueError or ConfigError for a wrong argument.
    """
    table: dict[str, Any] = {"errors": dict(errors or {})}
    table["camera"] = {"camera": {"size_px": list(size_px), "gimbal": "body" if attitude_deg is not None else "earth"}}
    if terrain is not None:
        table["terrain"] = (
            {"path": str(terrain)} if isinstance(terrain, str | Path) else {"surface_msl_m": float(terrain)}
        )
    (lat_deg, lon_deg, hae_m), (az_deg, el_deg), (x_px, y_px) = (
        map(float, each) for each in (position, gimbal_deg, pixel)
    )
    messages: list[Message] = [
        Position(lat_deg, lon_deg, hae_m, time=0.0),
        Gimbal(az_deg, el_deg, time=0.0, hfov_deg=float(hfov_deg)),
        Observation(x_px, y_px, range_m and float(range_m), time=0.0),
    ]
    if attitude_deg is not None:
        yaw_deg, pitch_deg, roll_deg = map(float, attitude_deg)
        messages.insert(0, Attitude(yaw_deg, pitch_deg, roll_deg, 0.0))
    for event in map(checked, messages):
        if isinstance(event, Problem):
            raise ValueError(event.cause)
    engine = Engine(config_from_table(plain(table), "locate"))
    answer = next(each for each in engine.put(0.0, *messages) + engine.close() if isinstance(each, Fix | Rejected))
    if isinstance(answer, Rejected):
        raise Refusal(answer.reason, answer.detail)
    return answer
