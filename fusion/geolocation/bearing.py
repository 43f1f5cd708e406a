"""A line of sight as it is published when it has no end."""

import math

from fusion.geodesy.algebra import apply, apply_inverse, dot
from fusion.geodesy.ellipsoid import to_geodetic
from fusion.geodesy.evaluate import DEG, RAD
from fusion.geodesy.frames import aer_of
from fusion.geolocation.ray import Point, Ray
from fusion.geolocation.uncertainty import rounded

_FAR_M = 1e7  # so far that only the errors of angle count


def bearing_of(ray: Ray) -> dict[str, float]:
    """The fields of a `Rejected`."""
    pose, point = ray.pose, Point(ray, _FAR_M, 0.0)
    own = point.covariances()[1]
    covariance = (point.residual_covariance() + own).tolist() if pose.residual else own
    azimuth_deg, elevation_deg, _ = aer_of(math, *apply(pose.ned_from_ecef, ray.direction))
    (sin_az, cos_az), (sin_el, cos_el) = ((math.sin(a * RAD), math.cos(a * RAD)) for a in (azimuth_deg, elevation_deg))
    across, upwards = (
        math.sqrt(abs(dot(way := apply_inverse(pose.ned_from_ecef, ned), apply(covariance, way)))) * DEG / _FAR_M
        for ned in ((-sin_az, cos_az, 0.0), (-sin_el * cos_az, -sin_el * sin_az, -cos_el))
    )
    lat_deg, lon_deg, hae_m = to_geodetic(math, *pose.lens)
    return {
        "azimuth_deg": rounded(azimuth_deg, 1e6) % 360,
        "elevation_deg": rounded(elevation_deg, 1e6),
        "sigma_azimuth_deg": rounded(min(across / max(cos_el, 1e-9), 180.0), 1e6),
        "sigma_elevation_deg": rounded(upwards, 1e6),
        "from_lat_deg": rounded(lat_deg, 1e10),
        "from_lon_deg": rounded(lon_deg, 1e10),
        "from_hae_m": rounded(hae_m),
    }
