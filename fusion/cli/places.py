"""`fusion measure`, `point`, `crest` and `coverage`."""

import contextlib
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
import typer

from fusion.cli.common import ConfigOption, JsonOption, LoginOption, credentials, moment, numbers, say
from fusion.cli.written import is_place, position
from fusion.config import Config, ConfigError, load_config

if TYPE_CHECKING:
    from fusion.applications.pointing import Pointing

_END = "LAT,LON,HAE or MGRS,HAE (add MSL for a height above the sea), a track's id, a detector's id, or fix:SEQ."

TerrainPath = Annotated[
    Path, typer.Argument(metavar="TERRAIN", help="An elevation file or folder, or a config with terrain.")
]
From = Annotated[str, typer.Option("--from", metavar="LAT,LON[,HAE]", help="Without a height, --above the ground.")]
Above = Annotated[float, typer.Option(min=0, help="Metres above the ground.")]
Refraction = Annotated[float, typer.Option(min=-1, max=1, help="The coefficient k; about 0.13 by day.")]
Camera = Annotated[str | None, typer.Option(help="Which camera, if there are several.")]
Logs = Annotated[
    list[Path] | None, typer.Option("--log", metavar="PATH", help="What fusion replay takes. May be repeated.")
]
Time = Annotated[str | None, typer.Option(help="As things stood then, not at the log's end.")]
Attitude = Annotated[str, typer.Option(metavar="YAW[,PITCH,ROLL]", help="The vehicle's.")]


def measure(
    a: Annotated[str, typer.Argument(help=_END)],
    b: Annotated[str, typer.Argument(help="Likewise.")],
    log: Logs = None,
    config: ConfigOption = None,
    time: Time = None,
    as_json: JsonOption = False,
) -> None:
    """The distance and bearing between two positions, tracks or fixes."""
    from fusion.applications import lookup

    gap = lookup.measure(_end(a), _end(b), log=log or (), config=config, time=moment(time, "--time"))
    lines = [
        f"{name.title():<12}{getattr(gap, f'{name}_m'):>10.2f} m  ± {getattr(gap, f'{name}_sigma_m'):.2f} m"
        for name in ("slant", "horizontal", "vertical")
    ]
    _show(
        gap,
        as_json,
        [*lines, f"Bearing     {gap.bearing_deg:>10.2f}°   ± {gap.bearing_sigma_deg:.2f}°  (errors are one sigma)"],
    )


def point(
    target: Annotated[str, typer.Argument(help=_END)],
    log: Logs = None,
    time: Time = None,
    mqtt: Annotated[
        str | None, typer.Option(metavar="URL", help="Take the vehicle and tracks from this broker, now.")
    ] = None,
    vehicle: Annotated[
        str | None, typer.Option(metavar="LAT,LON,HAE", help="Or give the GPS antenna's position.")
    ] = None,
    attitude: Attitude = "0",
    gimbal: Annotated[
        str | None, typer.Option(metavar="AZ,EL", help="The gimbal's present angles, for a pixel.")
    ] = None,
    fov: Annotated[str | None, typer.Option(help="The present field of view's name.")] = None,
    joint: Annotated[
        list[str] | None, typer.Option(metavar="NAME=DEG", help="Another joint of the camera's chain.")
    ] = None,
    config: ConfigOption = None,
    camera: Camera = None,
    login: LoginOption = None,
    as_json: JsonOption = False,
) -> None:
    """Where a position or track is from the vehicle, and the gimbal angles that would centre it. Moves nothing."""
    from fusion.applications import pointing
    from fusion.applications.lookup import Lookup
    from fusion.applications.present import from_broker, places
    from fusion.applications.stance import Stance

    if [bool(log), bool(mqtt), bool(vehicle)].count(True) != 1:
        raise ConfigError("say where the vehicle is with one of --log, --mqtt and --vehicle")
    end, now = _end(target), None
    name = end if isinstance(end, str) else None
    joints = {
        key: numbers(angle, "--joint", "NAME=DEG", [1])[0]
        for key, _, angle in (text.rpartition("=") for text in joint or ())
    }
    if log:
        found = Lookup(log, config, [name] if name else [], moment(time, "--time"))
        settings, (antenna, angles, aim) = found.config, places(found.vehicle, found.published[name] if name else end)
    else:
        settings = load_config(config) if config else Config()
        if mqtt:
            platform, track = from_broker(
                mqtt, credentials(mqtt, login), settings.platform.id if config else None, name
            )
            antenna, angles, aim = places(platform, track or end)
        else:
            antenna, angles, aim = position(vehicle or "", "--vehicle"), _attitude(attitude), position(target, "TARGET")
    stance = Stance(settings, antenna, angles, camera, joints)
    if gimbal or stance.rig.config.gimbal == "none":
        az_deg, el_deg = numbers(gimbal or "0,0", "--gimbal", "AZ,EL", [2])
        now = stance.pose(az_deg, el_deg, fov)
    result = pointing.point_from(stance, aim, found.poses.get(stance.rig.name, now) if log else now)
    _show(result, as_json, _pointing_lines(result))


def _pointing_lines(found: "Pointing") -> list[str]:
    gimbal = (
        "no angles centre it"
        if found.gimbal_az_deg is None
        else f"az {found.gimbal_az_deg:.3f}°, el {found.gimbal_el_deg:.3f}°"
    )
    notes = ["outside the limits"] * (not found.within_limits) + ["masked by the vehicle"] * found.masked
    return [
        f"Azimuth    {found.azimuth_deg:.3f}°",
        f"Elevation  {found.elevation_deg:.3f}°",
        f"Range      {found.range_m:.1f} m",
        f"Gimbal     {'; '.join([gimbal, *notes])}",
        f"Pixel      {found.pixel[0]:.1f}, {found.pixel[1]:.1f}"
        if found.pixel
        else "Pixel      not known to be in view",
    ]


def crest(
    terrain: TerrainPath,
    place: From,
    bearing: Annotated[list[float] | None, typer.Option(help="Degrees from true north. May be repeated.")] = None,
    step: Annotated[
        float, typer.Option(min=0.05, max=360, help="Without --bearing: all round, this far apart.")
    ] = 10.0,
    above: Above = 2.0,
    refraction: Refraction = 0.0,
    as_json: JsonOption = False,
) -> None:
    """The skyline's elevation, range and position, along a bearing or all round."""
    from fusion.applications import crests

    bearings = bearing or [count * step for count in range(round(360 / step))]
    found = crests.crest(_terrain(terrain), _place(place), bearings, above_m=above, refraction=refraction)
    lines = [
        f"{c.bearing_deg:>7.1f}{c.elevation_deg:>11.3f}{c.range_m:>9.0f}{c.lat_deg:>12.6f}{c.lon_deg:>13.6f}{c.msl_m:>8.1f}{c.known_to_m:>13.0f}"
        for c in found
    ]
    _show(found, as_json, ["Bearing  Elevation  Range m    Latitude    Longitude   MSL m   Known to m", *lines])


def coverage(
    terrain: TerrainPath,
    place: From,
    out: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help=".tif, .geojson or .png. May be repeated.")
    ] = None,
    above: Above = 2.0,
    attitude: Attitude = "0",
    radius: Annotated[float, typer.Option(min=10, max=200_000, help="Metres.")] = 5000.0,
    laser: Annotated[bool, typer.Option("--laser", help="The error with a laser range, not on the terrain.")] = False,
    refraction: Refraction = 0.0,
    camera: Camera = None,
    as_json: JsonOption = False,
) -> None:
    """Which ground the camera can see from a place, and the expected error over it."""
    from fusion.applications import sensitivity
    from fusion.exports.files import check_targets

    source = _terrain(terrain)
    model = Path(source.terrain.path or terrain) if isinstance(source, Config) and source.terrain else terrain
    check_targets(out or [], [terrain, model, *model.rglob("*")])
    found = sensitivity.coverage(
        source,
        _place(place),
        above_m=above,
        attitude_deg=_attitude(attitude),
        radius_m=radius,
        camera=camera,
        laser=laser,
        refraction=refraction,
    )
    for path in out or ():
        found.save(path)
    summary: dict[str, Any] = found.summary()
    lines = [
        f"{name.replace('_', ' ').capitalize():<16}{100 * share:>6.1f} %" for name, share in summary["shares"].items()
    ]
    lines.append("Blind arcs      " + (", ".join(f"{a}° to {b}°" for a, b in found.blind_arcs_deg) or "none"))
    lines.append(f"Visible ground  {summary['visible_km2']} km², in cells of {found.cell_m:.0f} m")
    _show(
        summary,
        as_json,
        lines + [f"Median CE90     {summary['median_ce90_m']} m ({found.method})"] * bool(summary["visible_km2"]),
    )


def _show(result: object, as_json: bool, lines: list[str]) -> None:
    say([json.dumps(msgspec.to_builtins(result))] if as_json else lines)


def _end(text: str) -> tuple[float, float, float] | str:
    return position(text, "a position") if is_place(text) else text


def _place(text: str) -> Any:
    with contextlib.suppress(ConfigError):
        return position(f"{text},0", "--from")[:2]
    return position(text, "--from", "LAT,LON[,HAE]")


def _attitude(text: str) -> tuple[float, float, float]:
    yaw, pitch, roll, *_ = *numbers(text, "--attitude", "YAW or YAW,PITCH,ROLL", [1, 3]), 0.0, 0.0
    return yaw, pitch, roll


def _terrain(path: Path) -> Config | Path:
    return load_config(path) if path.suffix.lower() == ".toml" or (path / "fusion.toml").is_file() else path
