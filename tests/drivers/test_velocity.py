"""The velocity that a receiver or an autopilot reports beside its position."""

import pytest
from pytest import approx

from drivers import Position, Settings, make_decoder
from tests.drivers.samples import gga, mavlink
from tests.scenes import only, sentence

NOON = 1773489600.0
NONE = (None, None)


def velocities(protocol, data, now=None, **settings):
    decoder = make_decoder(protocol, Settings(**settings))
    events = decoder.feed(data if isinstance(data, bytes) else data.encode(), now) + decoder.flush(now)
    return [(each.north_mps, each.east_mps) for each in only(Position, events)]


def rmc(knots, course):
    return sentence(f"GPRMC,120000.00,A,4730.0000,N,01115.0000,E,{knots},{course},140326,,,A")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (rmc(10, 120), (-2.572, 4.455)),
        (gga() + sentence("GPVTG,120.0,T,130.0,M,10.0,N,18.5,K,A"), (-2.572, 4.455)),
        (rmc(10, 120) + sentence("GPVTG,0.0,T,,M,3.0,N,,K,A"), (-2.572, 4.455)),
        (gga() + sentence("GPVTG,120.0,T,,M,10.0,N,,K,N"), NONE),
        (gga() + sentence("GPVTG,,T,130.0,M,10.0,N,,K,A"), NONE),
        (rmc(0.02, ""), NONE),
        (rmc("fast", 120), NONE),
        (rmc("nan", 120), NONE),
    ],
)
def test_nmea_gives_knots_and_a_true_course(text, expected):
    assert velocities("nmea", text) == [approx(expected, abs=1e-3)]


def test_live_a_vtg_that_follows_its_epoch_serves_the_next_one_only():
    vtg = sentence("GPVTG,0.0,T,,M,10.0,N,,K,A")
    text = gga("120000.00") + gga("120001.00") + vtg + gga("120002.00") + gga("120003.00")
    assert velocities("nmea", text, NOON) == [NONE, NONE, approx((5.144, 0), abs=1e-3), NONE]


def fused(boot_ms):
    return mavlink("global_position_int", time_boot_ms=boot_ms, lat=470_000_000, lon=110_000_000, vx=300, vy=-400)


def raw(**fields):
    return mavlink("gps_raw_int", fix_type=3, lat=470_000_000, lon=110_000_000, **fields)


def test_mavlink_prefers_the_receivers_velocity_while_it_is_fresh():
    data = fused(1000) + raw(vel=1000, cog=9000) + fused(1500) + fused(3000) + raw(vel=1000, cog=65535) + fused(3100)
    assert velocities("mavlink", data, NOON) == [(3, -4), (0, 10), NONE, NONE]
    assert velocities("mavlink", raw(vel=500, cog=18000) * 11, NOON) == [(-5, 0)]


def test_a_velocity_that_is_no_number_costs_no_position():
    line = '{"type":"position","time":1,"lat_deg":47,"lon_deg":11,"hae_m":5,"north_mps":%s,"east_mps":2}\n'
    assert velocities("json", line % "1.5" + line % "NaN" + line % '"n/a"') == [(1.5, 2), (None, 2), (None, 2)]


def test_a_table_gives_its_velocity_in_its_own_units():
    settings = dict(columns={"north_mps": "VN"}, units={"north_mps": "km/h"})
    assert velocities("csv", "time;lat_deg;lon_deg;VN;east_mps\n1;47,1;11;36;1,5\n", **settings) == [approx((10, 1.5))]
