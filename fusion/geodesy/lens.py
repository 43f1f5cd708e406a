"""A camera's lens: pixel to line of sight and back."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fusion.geodesy.algebra import Vec
from fusion.geodesy.evaluate import RAD, Namespace, Real, evaluate, refuse, where
from fusion.geodesy.tuples import Cartesian, Pixel

TERMS = (4, 5, 8)


@dataclass(frozen=True, slots=True)
class Lens:
    """A pinhole with OpenCV's distortion (k1, k2, p1, p2[, k3[, k4, k5, k6]]). Rays are forward, right, down."""

    focal_px: tuple[float, float]
    centre_px: tuple[float, float]
    distortion: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if not all(0 < focal < math.inf for focal in self.focal_px):
            raise ValueError(f"focal lengths must be above 0 pixels, not {self.focal_px}")
        if self.distortion and len(self.distortion) not in TERMS:
            raise ValueError(f"distortion must have 4, 5 or 8 terms, not {len(self.distortion)}")

    @classmethod
    def from_fov(cls, size_px: tuple[int, int], hfov_deg: float, vfov_deg: float | None = None) -> Self:
        """An ideal lens. Without a vertical field of view, pixels are square."""
        for fov in (hfov_deg, vfov_deg):
            if fov is not None and not 0 < fov < 180:
                raise ValueError(f"a field of view must be between 0 and 180 degrees, not {fov}")
        width, height = size_px
        fx = width / 2 / math.tan(hfov_deg * RAD / 2)
        fy = fx if vfov_deg is None else height / 2 / math.tan(vfov_deg * RAD / 2)
        return cls((fx, fy), ((width - 1) / 2, (height - 1) / 2))

    def pixel_to_ray(self, x_px: Real, y_px: Real) -> Cartesian:
        """The unit line of sight. Raises ValueError where the distortion cannot be undone."""
        return Cartesian._make(evaluate(self.ray, x_px, y_px))

    def ray_to_pixel(self, forward: Real, right: Real, down: Real) -> Pixel:
        """NaN for a direction that has no image: behind the lens, or where the distortion folds back."""
        return Pixel._make(evaluate(self._pixel, forward, right, down))

    def ray(self, xp: Namespace, x_px: Real, y_px: Real) -> Vec:
        """The kernel of `pixel_to_ray`."""
        u, v = (x_px - self.centre_px[0]) / self.focal_px[0], (y_px - self.centre_px[1]) / self.focal_px[1]
        if self.distortion:
            u, v = self._undistort(xp, u, v)
        k = 1.0 / xp.sqrt(1.0 + u * u + v * v)
        return k, u * k, v * k

    def _pixel(self, xp: Namespace, forward: Real, right: Real, down: Real) -> tuple[Real, Real]:
        depth = where(xp, forward > 0, forward, math.nan)
        u, v = right / depth, down / depth
        if self.distortion:
            u, v, uu, uv, vv = self._distort(u, v)
            hidden = where(xp, (uu > 0) & (uu * vv > uv * uv), 0.0, math.nan)
            u, v = u + hidden, v + hidden
        return self.centre_px[0] + self.focal_px[0] * u, self.centre_px[1] + self.focal_px[1] * v

    def _distort(self, u: Real, v: Real) -> tuple[Real, ...]:
        """The distorted point, and the three entries of its symmetric Jacobian."""
        assert self.distortion
        k1, k2, p1, p2, k3, k4, k5, k6, *_ = *self.distortion, 0.0, 0.0, 0.0, 0.0
        r2 = u * u + v * v
        radial = 1.0 + r2 * (k1 + r2 * (k2 + r2 * k3))
        slope = 2.0 * (k1 + r2 * (2.0 * k2 + 3.0 * k3 * r2))
        if k4 or k5 or k6:
            below = 1.0 + r2 * (k4 + r2 * (k5 + r2 * k6))
            radial = radial / below
            slope = (slope - radial * 2.0 * (k4 + r2 * (2.0 * k5 + 3.0 * k6 * r2))) / below
        return (
            u * radial + 2.0 * p1 * u * v + p2 * (r2 + 2.0 * u * u),
            v * radial + 2.0 * p2 * u * v + p1 * (r2 + 2.0 * v * v),
            radial + slope * u * u + 2.0 * p1 * v + 6.0 * p2 * u,
            slope * u * v + 2.0 * (p1 * u + p2 * v),
            radial + slope * v * v + 2.0 * p2 * u + 6.0 * p1 * v,
        )

    def _undistort(self, xp: Namespace, seen_u: Real, seen_v: Real) -> tuple[Real, Real]:
        """Newton's method, to 1e-12 of the focal length. A root beyond a fold is no line of sight."""
        u, v = seen_u, seen_v
        for _ in range(30):
            got_u, got_v, uu, uv, vv = self._distort(u, v)
            miss_u, miss_v, determinant = got_u - seen_u, got_v - seen_v, uu * vv - uv * uv
            bad = (abs(miss_u) + abs(miss_v) > 1e-12) | (determinant <= 0) | (uu <= 0)
            if not np.any(bad) or np.any(determinant <= 0):
                break
            u, v = u - (vv * miss_u - uv * miss_v) / determinant, v - (uu * miss_v - uv * miss_u) / determinant
        radius_px = xp.hypot(seen_u * self.focal_px[0], seen_v * self.focal_px[1])
        refuse(xp, bad, radius_px, "the lens's distortion can be undone only at a smaller radius in pixels")
        return u, v
