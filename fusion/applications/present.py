"""The vehicle and a track as a broker has them now."""

import asyncio
import contextlib

from drivers.links.broker import Credentials
from drivers.links.secrets import redact
from fusion.geodesy.algebra import Vec
from fusion.mqtt.subscriber import listen
from fusion.results import Fix, Platform, Refusal, Track

_PATIENCE_S = 6.0


def from_broker(
    url: str, login: Credentials, platform_id: str | None, name: str | None
) -> tuple[Platform, Track | None]:
    """`name` is a track's id or a detector's. The track may be another vehicle's. Raises ConnectionError."""

    async def wait() -> tuple[Platform, Track | None]:
        platform, track = None, None
        with contextlib.suppress(TimeoutError):
            async with (
                asyncio.timeout(_PATIENCE_S),
                contextlib.aclosing(listen(url, login, None, ("platform", "track/+"))) as messages,
            ):
                async for message in messages:
                    if isinstance(message, Platform) and platform_id in (None, message.platform):
                        platform = message
                    elif isinstance(message, Track) and name in (message.track_id, str(message.id)):
                        track = message
                    if platform and (not name or (track and track.stale_time > platform.time)):
                        return platform, track
        wanted = f"current track {name!r}" if platform else "vehicle's position"
        raise ConnectionError(f"broker {redact(url)}: no {wanted} came in {_PATIENCE_S:g} s")

    return asyncio.run(wait())


def places(vehicle: Platform | None, target: Fix | Track | Vec | str) -> tuple[Vec, Vec, Vec]:
    """The antenna's position, the attitude and the target's position. Raises Refusal."""
    if vehicle is None or None in (vehicle.hae_m, vehicle.yaw_deg, vehicle.roll_deg):
        raise Refusal("no_attitude", "the vehicle's height and whole attitude are not known")
    assert not isinstance(target, str)
    aim = (target.lat_deg, target.lon_deg, target.hae_m) if isinstance(target, Fix | Track) else target
    return (
        (vehicle.lat_deg, vehicle.lon_deg, vehicle.hae_m),
        (vehicle.yaw_deg, vehicle.pitch_deg, vehicle.roll_deg),
        aim,
    )
