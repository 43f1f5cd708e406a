"""Rendered land, with SciPy, pymap3d and OpenCV's remapping alone. Places are north, east and down from the origin."""

import functools

import cv2
import numpy as np
import pymap3d as pm
from scipy.spatial.transform import Rotation

ORIGIN, _TEXELS = (47.0, 11.0, 500.0), 2048


@functools.cache
def _texture():
    """Noise at every scale, with patches whose edges make corners."""
    rng, size = np.random.default_rng(0), (_TEXELS, _TEXELS)
    layers = [
        cv2.resize(rng.normal(size=(n, n)).astype("f4"), size, interpolation=cv2.INTER_CUBIC)
        for n in (24, 90, 200, 400, 800)
    ]
    return (
        (120 + 12 * sum(layers) + 35 * (layers[2] + layers[3] > 1.5) - 35 * (layers[1] - layers[3] > 1.5))
        .clip(0, 255)
        .astype("u1")
    )


class Land:
    """Hills of about `hills_m` from the mean, and down to 50 m across."""

    def __init__(self, rng, hills_m=0.0, texel_m=0.25):
        lengths_m, ways = np.geomspace(50, 600, 12), rng.uniform(0, 6.28, 12)
        self._waves = 6.28 / lengths_m * np.array([np.cos(ways), np.sin(ways)])
        self._sizes_m, self._phases = (
            hills_m * lengths_m**1.1 / np.linalg.norm(lengths_m**1.1) * 1.41,
            rng.uniform(0, 6.28, 12),
        )
        self._texel_m, self._shift = texel_m, rng.uniform(0, _TEXELS, 2)

    def down(self, places):
        return np.sin(places[..., :2] @ self._waves + self._phases) @ self._sizes_m

    def hit(self, eye, rays):
        """The first meeting of each ray, which must point down."""
        rays, places = (
            rays / np.linalg.norm(rays, axis=-1, keepdims=True),
            np.broadcast_to(eye, rays.shape).astype(float),
        )
        for _ in range(40 if self._sizes_m.any() else 1):
            closing = rays[..., 2:] + 0.5 * self._sizes_m.any()
            places = places + rays * (self.down(places)[..., None] - places[..., 2:]) / closing.clip(0.02)
        return places

    def picture(self, eye, camera):
        """Rays are followed every eight pixels."""
        width, height = camera.size
        grid = np.stack(np.meshgrid(np.arange(-4.5, width + 8, 8), np.arange(-4.5, height + 8, 8)), -1)
        texels = (self.hit(eye, camera.rays(grid))[..., :2] / self._texel_m + self._shift).astype("f4")
        fine = cv2.resize(texels, None, fx=8, fy=8, interpolation=cv2.INTER_LINEAR)[8 : 8 + height, 8 : 8 + width]
        return cv2.remap(_texture(), np.ascontiguousarray(fine), None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)


class Camera:
    """`bend` takes a tangent as it is measured to the true one, which is not the product's model of a lens."""

    def __init__(self, ypr_deg, boresight_deg, size, focal_px, bend=0.0):
        self.turn = Rotation.from_euler("ZYX", ypr_deg, degrees=True) * Rotation.from_euler(
            "ZYX", boresight_deg, degrees=True
        )
        self.size, self._focal_px, self._bend = np.array(size), focal_px, bend

    def rays(self, pixels):
        tangents = (pixels - (self.size - 1) / 2) / self._focal_px
        tangents = tangents * (1 + self._bend * (tangents**2).sum(axis=-1, keepdims=True))
        return np.concatenate([np.ones_like(tangents[..., :1]), tangents], -1) @ self.turn.as_matrix().T

    def pixel(self, offset):
        assert not self._bend
        ray = self.turn.inv().apply(offset)
        return (self.size - 1) / 2 + self._focal_px * ray[1:] / ray[0]


def drift(rng, times, sigmas, lasts_s):
    """Gauss-Markov, a row for each time."""
    rows = [rng.normal(0, sigmas)]
    for kept in np.exp(-np.diff(times) / lasts_s):
        rows.append(kept * rows[-1] + np.sqrt(1 - kept**2) * rng.normal(0, sigmas))
    return np.array(rows)


def geodetic(place):
    return tuple(map(float, pm.ned2geodetic(*place, *ORIGIN)))


def miss_m(result, place):
    return float(
        np.hypot(*np.subtract(pm.geodetic2ned(result.lat_deg, result.lon_deg, result.hae_m, *ORIGIN), place)[:2])
    )
