"""`fusion calibrate`."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
import typer

from fusion.cli.common import ConfigOption, DateOption, JsonOption, say
from fusion.cli.written import position

if TYPE_CHECKING:
    from fusion.applications.calibrate import Calibration


def calibrate(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="What fusion replay takes.")],
    landmark: Annotated[
        list[str] | None, typer.Option(metavar="ID=LAT,LON,HAE", help="A surveyed object. May be repeated.")
    ] = None,
    camera: Annotated[str | None, typer.Option(help="Which camera, if the log has several.")] = None,
    config: ConfigOption = None,
    date: DateOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find a camera's constant errors from a log of things that stand still."""
    from fusion.applications import calibrate as calibration
    from fusion.playback.plan import make_plan

    pairs = (text.rpartition("=") for text in landmark or ())
    landmarks = {name: position(place, "--landmark", "ID=LAT,LON,HAE") for name, _, place in pairs}
    found = calibration.calibrate(make_plan(paths, config).alone(), landmarks, date, camera)
    say([json.dumps(msgspec.to_builtins(found))] if as_json else _for_people(found))


def _for_people(found: "Calibration") -> list[str]:
    """A TOML file whose comments are the report."""
    lines = [
        f"Camera {found.camera}: {found.sightings} sightings, {found.outliers} of them ignored as wild or moving.",
        "",
    ]
    values = zip(("yaw", "pitch", "roll"), found.boresight_ypr_deg, found.boresight_sigma_deg, "°°°", strict=True)
    for name, value, sigma, unit in (*values, ("time_offset", found.time_offset_s, found.time_offset_sigma_s, " s")):
        verdict = (
            "not determined by this drive, and left alone"
            if name in found.undetermined
            else f"± {sigma:.4f}{unit} (one sigma)"
        )
        lines.append(f"  {name.replace('_', ' '):<12}{value:>9.4f}{unit:<3}{verdict}")
    shown = [
        f"  {name:<28}{each.value:>+9.3f} ± {each.sigma:.3f}"
        for name, each in found.corrections.items()
        if "boresight" not in name and not name.endswith("_s") and abs(each.value) > 2 * each.sigma
    ]
    lines += ["", "Other corrections that stand out:", *shown] if shown else []
    lines += ["", f"Median residual: {found.residual_before_m:.2f} m before, {found.residual_after_m:.2f} m after."]
    lines += found.advice
    if found.settings:
        lines.append("Save this for fusion replay --calibration, or put these keys in the config in place of its own.")
    return [f"# {line}".rstrip() for line in lines] + _toml(found.settings)


def _toml(settings: dict[str, Any]) -> list[str]:
    tables = {
        f"{kind}.{_key(name)}": keys for kind in ("camera", "source") for name, keys in settings.get(kind, {}).items()
    }
    tables |= {"platform": settings["platform"]} if "platform" in settings else {}
    return [
        line for name, keys in tables.items() for line in ("", f"[{name}]", *(f"{k} = {v}" for k, v in keys.items()))
    ]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
