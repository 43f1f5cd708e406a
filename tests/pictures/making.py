"""Photos written by Pillow, and video by FFmpeg, each of a white spot whose place is known."""

from fractions import Fraction

import av
import numpy as np
import pymap3d as pm
from PIL import Image

from tests.bench import T0
from tests.drivers.samples import klv, signed, unsigned
from tests.scenes import ypr

SPOT, SIZE, HFOV = (47.0, 11.0, 500.0), (320, 240), 20.0
FOCAL = SIZE[0] / 2 / np.tan(np.radians(HFOV / 2))


def apart_m(result, place=SPOT):
    return float(np.hypot(*pm.geodetic2ned(result.lat_deg, result.lon_deg, place[2], *place)[:2]))


def pixel_from(eye, az, el, focal=FOCAL, size=SIZE):
    forward, right, down = ypr([az, el, 0]).inv().apply(pm.geodetic2ned(*SPOT, *eye))
    return (size[0] - 1) / 2 + focal * right / forward, (size[1] - 1) / 2 + focal * down / forward


def spotted(x, y, size=SIZE):
    columns, rows = np.meshgrid(*map(np.arange, size))
    return np.repeat(255 * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 18)[..., None], 3, 2).astype(np.uint8)


def photo(path, second=0, size=(640, 480), exif=(), **xmp):
    """From 100 m up and 100 m south of the spot, with a 35 mm equivalent of 40. Gives the spot's pixel."""
    eye, tags = pm.ned2geodetic(-100, 3 * second, -100, *SPOT), Image.Exif()
    fields = dict(GpsLatitude=eye[0], GpsLongtitude=eye[1], AbsoluteAltitude=eye[2], RelativeAltitude=100)
    fields |= dict(GimbalYawDegree=8, GimbalPitchDegree=-40, GimbalRollDegree=0, AltitudeType="RtkAlt") | xmp
    own = {36867: f"2026:03:14 11:{20 + second // 60 % 40}:{second % 60:02d}", 36881: "+01:00", 41989: 40} | dict(exif)
    tags.get_ifd(0x8769).update({tag: value for tag, value in own.items() if value is not None})
    text = " ".join(f'drone-dji:{key}="{value}"' for key, value in fields.items() if value is not None)
    pixel = pixel_from(eye, 8, -40, 40 * np.hypot(*size) / 43.267, size)
    Image.fromarray(spotted(*pixel, size)).save(path, exif=tags, xmp=f"<rdf:Description {text}/>".encode())
    return pixel


def film(path, seconds=3.0, start=T0, dropped=lambda n: n % 7 == 3 or 40 <= n < 46):
    """25 frames a second with B-frames, flying east at 30 m/s and weaving. The KLV's range is to the ground."""
    with av.open(str(path), "w") as container:
        video = container.add_stream("libx264", 25, {"bf": "3", "g": "12", "b_strategy": "0", "crf": "10"})
        video.width, video.height = SIZE
        data = container.add_data_stream("klv") if path.suffix == ".ts" else None
        for n in range(round(25 * seconds)):
            eye = pm.ned2geodetic(-200, 1.2 * n - 40, -200, *SPOT)
            az, el, _ = pm.geodetic2aer(*SPOT, *eye) + np.array([5 * np.sin(n / 8), 3 * np.cos(n / 9), 0])
            tags = {5: bytes(2), 13: signed(eye[0], 90, 4), 14: signed(eye[1], 180, 4), 15: None}
            tags |= {104: round((eye[2] + 900) * 128).to_bytes(3), 16: unsigned(HFOV, 0, 180, 2)}
            tags |= {18: unsigned(az % 360, 0, 360, 4), 19: signed(el, 180, 4)}
            if data:
                packet = av.Packet(klv(start + n / 25, tags | {21: unsigned(-200 / np.sin(np.radians(el)), 0, 5e6, 4)}))
                packet.stream, packet.time_base, packet.pts, packet.dts = data, Fraction(1, 25), n + 10, n + 10
                container.mux(packet)
            if not dropped(n):
                frame = av.VideoFrame.from_ndarray(spotted(*pixel_from(eye, az, el)))
                frame.pts = n + 10 * bool(data)
                container.mux(video.encode(frame))
        container.mux(video.encode())
    return path


def brightest(image):
    weights = np.maximum(np.asarray(image)[..., 1] - 100.0, 0)
    return [float((weights * index).sum() / weights.sum()) for index in np.indices(weights.shape)[::-1]]
