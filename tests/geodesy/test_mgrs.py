import random

import mgrs
import pymap3d as pm
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fusion.geodesy.mgrs import latlon_to_mgrs, latlon_to_utm, mgrs_to_latlon


def test_against_geotrans_everywhere():
    rng, peer = random.Random(0), mgrs.MGRS()
    places = [(rng.uniform(-90, 90), rng.uniform(-180, 180)) for _ in range(3000)]
    for lat, lon in [*places, (60.1, 4.2), (78.2, 15.6), (79.0, 8.0), (0.0001, -179.9999), (-0.0001, 3.0001)]:
        theirs = peer.toMGRS(lat, lon)
        assert latlon_to_mgrs(lat, lon).replace(" ", "")[:-10] == theirs[:-10]
        for reference in (theirs, latlon_to_mgrs(lat, lon)):
            assert pm.geodetic2aer(*mgrs_to_latlon(reference), 0, lat, lon, 0)[2] < 0.73


@pytest.mark.parametrize("text", ["31T FJ 603 73817", "61T FJ 60349 73817", "31T AZ 1 1", "31T SJ 6 7", "31A FJ", ""])
def test_what_is_no_reference_is_refused(text):
    with pytest.raises(ValueError, match="no MGRS"):
        mgrs_to_latlon(text)


@given(st.from_regex(r"\d{0,2}[A-Z]{3}\d{0,10}", fullmatch=True))
def test_any_text_is_a_place_or_refused(text):
    try:
        lat, lon = mgrs_to_latlon(text)
    except ValueError as error:
        lat = lon = 0 if "no MGRS" in str(error) else None
    assert max(abs(lat) / 90, abs(lon) / 180) <= 1


def test_utm_agrees_with_proj():
    for lat, lon, zone, band in (46.84, -91.99, 15, "T"), (-33.9, 18.4, 34, "H"), (60.4, 5.3, 32, "V"):
        east, north = pyproj.Proj(proj="utm", zone=zone, south=lat < 0, ellps="WGS84")(lon, lat)
        assert latlon_to_utm(lat, lon) == f"{zone}{band} {int(east)}E {int(north)}N"
