"""Cards of tiny photos and videos. Each looks straight down from a place of its own, so a fix tells its picture."""

import datetime as dt
import io
import json

import av
import numpy as np
import pymap3d as pm
from PIL import Image

import fusion
from tests.bench import T0

ORIGIN, SIZE = (47.0, 11.0, 500.0), (64, 48)
MIDDLE = "0 0.5 0.5 0.002 0.002 0.9\n"


def place(north, east):
    return pm.ned2geodetic(north, east, -100, *ORIGIN)


def offsets(result):
    """North and east, to the metre."""
    return tuple(round(float(m)) for m in pm.geodetic2ned(result.lat_deg, result.lon_deg, ORIGIN[2], *ORIGIN)[:2])


def shoot(path, second, north, east=0, model="M3T", zone="+00:00", turn=1, size=SIZE, **xmp):
    eye, tags = place(north, east), Image.Exif()
    fields = dict(GpsLatitude=eye[0], GpsLongitude=eye[1], AbsoluteAltitude=eye[2], RelativeAltitude=100)
    fields |= dict(GimbalYawDegree=0, GimbalPitchDegree=-90, GimbalRollDegree=0, AltitudeType="RtkAlt") | xmp
    tags.update({271: "DJI", 272: model, 274: turn})
    when = None if second is None else f"{dt.datetime.fromtimestamp(T0 + second, dt.UTC):%Y:%m:%d %H:%M:%S}"
    tags.get_ifd(0x8769).update({k: v for k, v in {36867: when, 36881: zone, 41989: 24}.items() if v})
    text = " ".join(f'drone-dji:{key}="{value}"' for key, value in fields.items() if value is not None)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.new("RGB", size).save(path, "JPEG", exif=tags, xmp=f"<rdf:Description {text}/>".encode())
    return path


def record(path, second, north, east=0, frames=12, size=SIZE, _made={}):  # noqa: B006
    """Ten frames a second, a metre further north with each. Its clock is on the zone of 11° east."""
    if (frames, size) not in _made:
        with av.open(data := io.BytesIO(), "w", "mp4") as container:
            stream = container.add_stream("mpeg4", 10)
            stream.width, stream.height = size
            for _ in range(frames):
                container.mux(stream.encode(av.VideoFrame.from_ndarray(np.zeros((*size[::-1], 3), np.uint8))))
            container.mux(stream.encode())
        _made[frames, size] = data.getvalue()
    path.parent.mkdir(parents=True, exist_ok=True)
    own = f"{second} {north} {east}".encode()
    path.write_bytes(_made[frames, size] + (8 + len(own)).to_bytes(4) + b"free" + own)
    cues = []
    for n in range(frames):
        (lat, lon, _), when = place(north + n, east), dt.datetime.fromtimestamp(T0 + 3600 + second + n / 10, dt.UTC)
        span = " --> ".join(f"00:00:{k // 10:02d},{k % 10}00" for k in (n, n + 1))
        cues.append(
            f"{n + 1}\n{span}\n{when:%Y-%m-%d %H:%M:%S}.{when.microsecond // 1000:03d}\n[focal_len: 24.00] "
            f"[latitude: {lat:.7f}] [longitude: {lon:.7f}] [rel_alt: 100.0 abs_alt: 552.0] "
            "[gb_yaw: 0.0 gb_pitch: -90.0 gb_roll: 0.0]\n\n"
        )
    path.with_suffix(".SRT").write_text("".join(cues))
    return path


def write(path, text=MIDDLE):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def clicks(path, *rows):
    middle = dict(type="observation", x_px=0.5, y_px=0.5, unit_image=True, marked=True)
    return write(path, "".join(json.dumps(middle | row) + "\n" for row in rows))


def answers(*paths, **sections):
    """The places of the fixes, in order; and the details of the rejections."""
    results = list(fusion.replay(*paths, config=fusion.make_config(**sections) if sections else None))
    fixes = [each for each in results if isinstance(each, fusion.Fix)]
    return sorted(map(offsets, fixes)), [each.detail for each in results if isinstance(each, fusion.Rejected)]
