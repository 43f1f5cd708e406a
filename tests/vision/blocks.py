"""Blocks of rendered photos whose tags have a real drone's errors, with clicks on known places."""

import datetime as dt
import json
from dataclasses import dataclass

import numpy as np
import rasterio
from PIL import Image

import fusion
from tests.bench import T0
from tests.vision.land import ORIGIN, Camera, Land, drift, geodetic, miss_m

SIZE, EQUIVALENT_MM = (640, 480), 24


@dataclass
class Block:
    lanes: int = 3
    per_lane: int = 5
    step_m: float = 25
    lane_m: float = 50
    height_m: float = 80
    pitch_deg: float = -90
    hills_m: float = 1
    clicks: int = 8
    rtk: bool = False
    laser: bool = False
    reversed: tuple = ()
    blank: tuple = ()
    size: tuple = SIZE


BLOCKS = {
    "mapping": Block(),
    "rtk": Block(rtk=True, hills_m=8),
    "lane": Block(lanes=1, per_lane=8),
    "oblique": Block(pitch_deg=-50, hills_m=12, height_m=100, lane_m=70, step_m=35),
    "sparse": Block(hills_m=15, height_m=100, step_m=65, lane_m=115),  # they overlap by 40 %, and lanes by 20 %
    "sparse rtk": Block(hills_m=15, height_m=100, step_m=65, lane_m=115, rtk=True),
    "oblique rtk": Block(pitch_deg=-50, hills_m=15, height_m=100, step_m=80, lane_m=150, rtk=True),
    "sparse oblique": Block(pitch_deg=-50, hills_m=15, height_m=100, step_m=80, lane_m=150),
}


def write(folder, block, seed):
    """Gives the true place of each click, by its id. With `dem.tif` beside the photos, which is 2 m off."""
    rng, count = np.random.default_rng(seed), block.lanes * block.per_lane
    land, times = Land(rng, block.hills_m), 4.0 * np.arange(count) + 10 * (np.arange(count) // block.per_lane)
    moved = (
        rng.normal(0, (1.5, 1.5, 0))
        + drift(rng, times, (1.5, 1.5, 0.7), 60)
        + rng.normal(0, (0.5, 0.5, 0.2), (count, 3))
    )
    turned = (
        drift(rng, times, (2.0, 0.4, 0.4), 20)
        + np.array([rng.normal(0, 2), 0, 0])
        + rng.normal(0, (0.7, 0.2, 0.2), (count, 3))
    )
    focal_px = EQUIVALENT_MM / np.hypot(36, 24) * np.hypot(*block.size) * (1 + rng.normal(0, 0.025))
    boresight, bend, weather_m = rng.normal(0, 0.6, 3), rng.normal(0, 0.03), rng.normal(0, 50)
    takeoff_m, truth, clicks = float(land.down(np.zeros(2))), {}, []
    (folder / "photos").mkdir(parents=True)
    for number in range(count):
        lane, step = divmod(number, block.per_lane)
        eye = np.array(
            [block.step_m * (block.per_lane - 1 - step if lane % 2 else step), block.lane_m * lane, -block.height_m]
        )
        eye, tagged = eye + rng.normal(0, 0.5, 3), np.array([180.0 * (lane % 2) + 0.1, block.pitch_deg, 0.0])
        camera = Camera(tagged + turned[number], boresight, block.size, focal_px, bend)
        said = eye + moved[number] * (0.015 if block.rtk else 1)
        lat_deg, lon_deg, hae_m = geodetic(said)
        tags = dict(GpsLatitude=lat_deg, GpsLongitude=lon_deg, RelativeAltitude=takeoff_m - said[2])
        tags |= dict(
            GimbalYawDegree=(tagged[0] + 180 * (number in block.reversed)) % 360,
            GimbalPitchDegree=tagged[1],
            GimbalRollDegree=0,
        )
        tags |= (
            dict(AbsoluteAltitude=hae_m, RtkFlag=50, RtkStdLat=0.02, RtkStdLon=0.02, RtkStdHgt=0.03)
            if block.rtk
            else dict(AbsoluteAltitude=hae_m - 48 + weather_m)
        )
        if block.laser:
            tags |= dict(
                LRFStatus="Normal",
                LRFTargetDistance=np.linalg.norm(land.hit(eye, camera.rays((camera.size - 1) / 2)) - eye),
            )
        image = np.full(block.size[::-1], 90, "u1") if number in block.blank else land.picture(eye, camera)
        _save(folder / "photos" / (name := f"DJI_{number:04}.JPG"), image, times[number], tags)
        pixels = rng.uniform(0.03, 0.97, (block.clicks, 2)) * block.size
        for (x_px, y_px), place in zip(pixels, land.hit(eye, camera.rays(pixels)), strict=True):
            truth[key := f"{number}-{len(truth)}"] = place
            clicks.append(dict(type="observation", file=name, x_px=x_px, y_px=y_px, id=key))
    (folder / "clicks.jsonl").write_text("".join(json.dumps(click) + "\n" for click in clicks))
    _save_terrain(folder / "dem.tif", land, rng.normal(0, 2))
    return truth


def _save(path, image, second, tags):
    exif = Image.Exif()
    exif.update({271: "DJI", 272: "M3E"})
    when = f"{dt.datetime.fromtimestamp(T0 + second, dt.UTC):%Y:%m:%d %H:%M:%S}"
    exif.get_ifd(0x8769).update({36867: when, 36881: "+00:00", 41989: EQUIVALENT_MM})
    text = " ".join(f'drone-dji:{key}="{value}"' for key, value in tags.items())
    Image.fromarray(image).save(path, quality=85, exif=exif, xmp=f"<rdf:Description {text}/>".encode())


def _save_terrain(path, land, off_m):
    seconds = np.arange(-60, 60) + 0.5
    places = np.stack(np.meshgrid(-seconds * 30.883, seconds * 21.128, indexing="ij"), -1)
    transform = rasterio.Affine(1 / 3600, 0, ORIGIN[1] - 1 / 60, 0, -1 / 3600, ORIGIN[0] + 1 / 60)
    with rasterio.open(path, "w", "GTiff", 120, 120, 1, "EPSG:4979", transform, "float32") as file:
        file.write((ORIGIN[2] - land.down(places) + off_m).astype("f4"), 1)


def replayed(folder, terrain=False, **vision):
    config = fusion.make_config(
        vision=vision, **{"terrain": {"path": str(folder / "dem.tif"), "datum": "ellipsoid"}} if terrain else {}
    )
    return list(fusion.replay(folder / "photos", folder / "clicks.jsonl", config=config))


def errors(results, truth):
    """Rows of each click's miss, its CE90, and whether its photo was tied."""
    fixes = (each for each in results if isinstance(each, fusion.Fix) and each.id)
    return np.array([(miss_m(fix, truth[fix.id]), fix.ce90_m, "tied" in fix.flags) for fix in fixes])
