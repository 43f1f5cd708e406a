"""What gpsd's reports mean."""

import json
import math
import re
from collections import Counter, defaultdict

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import fusion
from drivers import Attitude, Position, Problem, Settings, make_decoder
from drivers.links.address import parse_address
from drivers.sniff import sniff
from fusion import Platform
from fusion.config import ConfigError
from fusion.config.files import config_from_table, public_table
from fusion.config.schema import Source
from tests.drivers.samples import GPSD_GREETING, STREAMS, gga, report, rmc, tpv
from tests.drivers.test_any_decoder import ODD, decode, messages
from tests.scenes import only

NOON = 1773489600.0
NO_HEIGHT = dict(altHAE=None, altMSL=None, alt=None)


def read(*lines, now=None, **settings):
    return decode("gpsd", lines, now, Source(url="-", **settings))


def causes(events):
    return " | ".join(event.cause for event in only(Problem, events))


def sigmas(*lines, now=None):
    return [(p.sigma_horizontal_m, p.sigma_vertical_m) for p in only(Position, read(*lines, now=now))]


def listing(*paths):
    return report("DEVICES", device=None, devices=[{"class": "DEVICE", "path": path} for path in paths])


def test_the_reports_of_one_epoch_are_one_position():
    found = read(tpv(0, mode=2, **NO_HEIGHT), tpv(0), tpv(0, speed=2, track=90), tpv(1, velN=1, velE=-1))
    assert [(p.time, p.hae_m, p.north_mps, p.east_mps) for p in found] == [(NOON, 789, 0, 2), (NOON + 1, 789, 1, -1)]
    assert read(tpv(0, speed=2))[0].north_mps is None


def test_live_a_position_waits_only_for_what_the_last_one_had():
    decoder = make_decoder("gpsd")
    decoder.feed(tpv(0, speed=2, track=90), NOON)
    assert [p.time for p in decoder.feed(tpv(1, mode=2, **NO_HEIGHT), NOON + 1)] == [NOON]
    assert [(p.time, p.hae_m, p.east_mps) for p in decoder.feed(tpv(1), NOON + 1)] == [(NOON + 1, 789, 2)]
    assert decoder.feed(tpv(1), NOON + 1) + decoder.flush(NOON + 1) == []


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([tpv(mode=1)], "has no fix"),
        ([tpv(mode=0)], "has no fix"),
        ([tpv(mode=1), tpv()], "has no fix"),
        ([tpv(lat=0, lon=0)], "has no fix"),
        ([tpv(status=7)], "typed in or simulated"),
        ([tpv(status=8), tpv()], "typed in or simulated"),
        ([tpv(status=12)], "unknown status"),
        ([tpv(None)], "no date"),
        ([tpv(datum="Tokyo"), tpv(1)], "not on WGS84"),
        ([tpv(lat=91)], "TPV: Expected float <= 90.0 - at lat"),
        ([tpv(time="noon")], "TPV: time is 'noon'"),
        ([b'{"class":' + b"[" * 9000 + b"\n", b'{"class":"SKY","a":' + b"[" * 9000 + b"\n"], "not a report of gpsd"),
        ([gga().encode()], "write tcp://"),
        ([report("ERROR", message="Invalid WATCH")], "gpsd answers 'Invalid WATCH'"),
    ],
)
def test_what_gives_no_position_says_why(lines, cause):
    events = read(*lines)
    assert not messages(events)
    assert cause in causes(events)


@pytest.mark.parametrize(
    ("changes", "heights", "notice"),
    [
        ({"datum": "WGS 84"}, (789, None), ""),
        ({"mode": 2}, (None, None), ""),
        ({"altMSL": None}, (789, None), ""),
        ({"altHAE": 789.0123, "altMSL": 820.0456}, (789.0123, None), ""),
        ({"altHAE": 863.9913}, (None, 820), "no geoid separation"),
        ({"altHAE": 820.0}, (None, 820), "no geoid separation"),
        ({"altHAE": None, "altMSL": None}, (None, 820), "does not say what its altitude is above"),
    ],
)
def test_heights(changes, heights, notice):
    *said, position = read(tpv(**changes))
    assert (position.hae_m, position.msl_m) == heights
    assert notice in causes(said) if notice else not said


def test_a_receiver_that_calls_its_ellipsoidal_height_msl():
    assert read(tpv(altHAE=863.9913), altitude="ellipsoid")[0].hae_m == 820


def test_three_satellites_measure_no_height():
    skies = [report("SKY", uSat=used, hdop=hdop) for used, hdop in ((3, 2.9), (4, 2.9), (3, 1.1))]
    assert [p.hae_m for p in read(*(sky + tpv(n) for n, sky in enumerate(skies)))] == [None, 789, 789]


@pytest.mark.parametrize(("status", "quality"), [(None, 1), (2, 2), (3, 4), (4, 5), (5, 6), (6, 1)])
def test_gpsds_guess_gives_way_to_the_error_that_the_fix_has_in_nmea(status, quality):
    [theirs] = messages(decode("nmea", [(gga(quality=quality, hdop=1.2) + rmc()).encode()]))
    [ours] = read(tpv(status=status, eph=5.7 if status == 2 else 22.8, epv=46))
    assert (ours.sigma_horizontal_m, ours.sigma_vertical_m) == approx(
        (theirs.sigma_horizontal_m, theirs.sigma_vertical_m)
    )
    assert ours.degraded == theirs.degraded == (status == 5)


def test_a_receivers_own_errors_are_one_sigma_even_when_one_looks_like_a_guess():
    assert sigmas(tpv(0, eph=18.3, epv=30), tpv(1, eph=19, epv=31), tpv(2, status=3, eph=0.02)) == [
        (18.3, 30),
        (19, 31),
        (0.02, 0.04),
    ]
    assert sigmas(tpv(status=3, eph=0.19)) == [(0.19, 0.38)]
    assert sigmas(tpv(status=5, eph=1.3, epv=2)) == [(37.5, 75)]


def test_an_old_gpsds_errors_are_at_95_percent():
    assert sigmas(tpv(eph=None, epx=19.6, epy=19.6, epv=39.2)) == [approx((10, 20))]


@pytest.mark.parametrize("now", [None, NOON])
def test_gst_counts_while_it_is_fresh_and_the_status_lasts(now):
    first = tpv(0, status=2, eph=4.75), report("GST", 0, lat=0.3, lon=0.4, alt=0.9)
    own = approx((0.5 / math.sqrt(2), 0.9))
    later = tpv(1, status=2, eph=4.75), tpv(2), tpv(11, status=2, eph=4.75)
    assert sigmas(*first, *later, now=now) == [own, own, (2.5, 5), (1, 2)]
    assert sigmas(tpv(0), report("GST", 1, lat=0.3, lon=0.4, alt=0.9), tpv(1, status=3), now=now) == [(2.5, 5), own]


def test_a_date_that_is_a_rollover_behind_is_corrected():
    assert read(tpv(time="2006-07-29T12:00:00.000Z"), now=NOON)[-1].time == NOON


def test_receivers_are_never_mixed_and_one_can_be_named():
    lines = tpv(), report("GST", 0, lat=0.1, lon=0.1), tpv(device="/dev/b", lat=48, mode=2)
    assert [(p.instrument, p.lat_deg, p.hae_m, p.sigma_horizontal_m) for p in read(*lines)] == [
        ("/dev/ttyACM0", 47.5, 789, approx(0.1)),
        ("/dev/b", 48, None, 2.5),
    ]
    named = decode("gpsd", lines, None, Source(url="gpsd://127.0.0.1/dev/b"))
    assert [p.lat_deg for p in messages(named)] == [48]
    assert "/dev/ttyACM0 is not this source's device" in causes(named)
    assert "more than 16 devices" in causes(read(*(tpv(device=f"/dev/{n}") for n in range(17))))


def test_it_says_when_gpsd_has_nothing_to_read():
    assert "gpsd has no device;" in causes(read(listing()))
    assert "no device /dev/b; it has /dev/a" in causes(read(listing("/dev/a"), device="/dev/b"))
    assert "reports no position from /dev/a" in causes(read(listing("/dev/a") * 4))
    assert not causes(read(listing("/dev/a") * 3, tpv(), listing("/dev/a") * 3))
    gone = report("DEVICE", device=None, path="/dev/ttyACM0", activated=0)
    assert "has lost /dev/ttyACM0" in causes(read(gone))
    assert sigmas(tpv(0), report("GST", 0, lat=0.1, lon=0.1), gone, tpv(1))[1] == (2.5, 5)


@pytest.mark.parametrize(
    ("fields", "settings", "expected", "cause"),
    [
        (dict(heading=10, pitch=1, roll=2), dict(roll_sign=-1), (10, 1, -2, None), ""),
        (dict(mheading=10, pitch=1, roll=2), {}, (None, 1, 2, None), "set declination_deg"),
        (dict(heading=10, mag_st="N"), {}, None, "set declination_deg"),
        (dict(heading=359, mag_x=5.0), dict(declination_deg=3), (2, None, None, 2), ""),
        (dict(heading=10, pitch=1, roll=2, pitch_st="P"), {}, None, "alarm"),
        (dict(heading=10, pitch=1, roll=0, baseS=3), {}, (10, None, None, None), "missing_tilt_deg"),
        (dict(heading=10, pitch=1, roll=0, baseS=4), dict(missing_tilt_deg=3), (10, 1, 0, 20), ""),
        (dict(depth=3), {}, None, "neither"),
    ],
)
def test_attitudes(fields, settings, expected, cause):
    events = read(report("ATT", **fields), now=NOON, **settings)
    found = [(a.yaw_deg, a.pitch_deg, a.roll_deg, a.sigma_yaw_deg) for a in only(Attitude, events)]
    assert found == ([expected] if expected else [])
    assert cause in causes(events) if cause else not causes(events)


def test_in_a_plain_log_one_attitude_takes_each_epochs_time():
    events = read(tpv(0), report("ATT", heading=1), report("ATT", heading=2), tpv(1), report("ATT", heading=3))
    assert [(a.time, a.yaw_deg) for a in only(Attitude, events)] == [(NOON, 1), (NOON + 1, 3)]
    assert "an attitude has no time" in causes(events)


@given(st.data(), st.sampled_from([*ODD, None, True, [], {}, math.nan, 1e308, 10**400, "\ud800", -1, 0, 5e-324]))
def test_odd_values_cost_no_other_epoch(data, value):
    reports = list(map(json.loads, STREAMS["gpsd"][1].splitlines()))
    changed = data.draw(st.sampled_from(reports))
    changed[data.draw(st.sampled_from(sorted(changed)))] = value
    stream = "".join(json.dumps(each) + "\n" for each in reports).encode()
    assert len(only(Position, messages(decode("gpsd", [stream], NOON, Settings())))) >= 2


@pytest.mark.parametrize(
    ("url", "host", "port", "device"),
    [
        ("gpsd://", "127.0.0.1", 2947, ""),
        ("gpsd://nav/", "nav", 2947, ""),
        ("gpsd://nav:3000/dev/ttyUSB0", "nav", 3000, "/dev/ttyUSB0"),
        ("gpsd://nav//dev/serial/by-path/usb-0:1:1.0", "nav", 2947, "/dev/serial/by-path/usb-0:1:1.0"),
        ("gpsd://nav:3000:/dev/ttyUSB0", "nav", 3000, "/dev/ttyUSB0"),
        ("gpsd://[::1]::/dev/ttyUSB0", "::1", 2947, "/dev/ttyUSB0"),
        ("gpsd://nav/tcp://plotter:10110", "nav", 2947, "tcp://plotter:10110"),
    ],
)
def test_urls(url, host, port, device):
    address = parse_address(url)
    assert (address.host, address.port, address.path) == (host, port, device)
    config = config_from_table({"source": {"gps": {"url": url}}}, "test")
    assert (config.source["gps"].protocol, config.source["gps"].device) == ("gpsd", device or None)
    assert config_from_table(public_table(config), "test") == config


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ({"url": "tcp://127.0.0.1:2947"}, "write gpsd://"),
        ({"url": "gpsd://nav/dev/a", "device": "/dev/b"}, "keep one"),
        ({"url": "tcp://nav:1", "protocol": "nmea", "device": "/dev/b"}, "gpsd only"),
        ({"url": "gpsd://nav", "tss1_roll": "euler"}, "this source is gpsd"),
    ],
)
def test_mistakes_in_the_config(source, words):
    with pytest.raises(ConfigError, match=words):
        config_from_table({"source": {"gps": source}}, "test")


@pytest.mark.parametrize("stamp", ["", "2026-03-14 12:00:0{}.250000: ", "2026-03-14T12:00:0{}Z: "])
def test_a_gpspipe_log_replays_under_the_live_config(tmp_path, stamp):
    lines = [(0, GPSD_GREETING), (0, report("AIS", type=1))]
    lines += [(n, line) for n in range(3) for line in (tpv(n), tpv(n, device="/dev/b", lat=48))]
    (log := tmp_path / "saved.json").write_bytes(b"".join(stamp.format(n).encode() + line for n, line in lines))
    config = config_from_table({"source": {"gps": {"url": "gpsd://nav/dev/b"}}}, "test")
    assert [(p.time, p.lat_deg) for p in only(Platform, fusion.replay(log, config=config))] == [
        (NOON + n, 48) for n in range(3)
    ]


def test_gpspipes_nmea_is_still_nmea(tmp_path):
    (log := tmp_path / "gps.nmea").write_bytes(GPSD_GREETING + listing("/dev/a") + (gga() + rmc()).encode())
    config = config_from_table({"source": {"gps": {"url": "gpsd://nav/dev/a"}}}, "test")
    assert len(only(Platform, fusion.replay(log, config=config))) == 1
    assert sniff(b'{"type":"observation","x_px":1,"y_px":1,"class":"SKY"}').protocol == "json"


# A plotter whose sentences of one second disagree, and two receivers that share a log and its times.
MUDDLED = {"bundg_zeus_9.log", "quectel-l76k-dual.log"}


@pytest.mark.parametrize("now", [None, 1e8], ids=["log", "live"])
def test_gpsds_own_decoding_of_real_receivers_agrees_with_ours_of_their_nmea(outside, now):
    """haicom's GSA calls 2D what gpsd calls 3D, and at telit's place gpsd's table happens to end in a 0."""
    total, other_height, narrower = 0, Counter(), Counter()
    for log in sorted(each for each in outside.glob("gpsd/*.log") if each.name not in MUDDLED):
        events = decode("gpsd", re.findall(rb'(?m)^\{"class.*\n', log.with_suffix(".log.chk").read_bytes()), now)
        assert not [event for event in only(Problem, events) if event.kind == "malformed"], log.name
        direct = defaultdict(list)  # one plotter repeats its times
        for each in only(Position, decode("nmea", [log.read_bytes()])):
            direct[round((each.time or 0) % 86400, 2)].append(each)
        for ours in only(Position, events):
            apart = {
                math.hypot(ours.lat_deg - p.lat_deg, ours.lon_deg - p.lon_deg): p
                for p in direct[round(ours.time % 86400, 2)]
            }
            theirs, total = apart[min(apart)], total + 1
            assert min(apart) < 3e-6, log.name
            if (heights := (ours.hae_m, ours.msl_m)) != (None, None):
                other_height[log.name] += heights != approx((theirs.hae_m, theirs.msl_m), abs=0.002)
            narrower[log.name] += ours.sigma_horizontal_m < 0.8 * (theirs.sigma_horizontal_m or 0)
    assert total > 980
    assert +other_height == {"haicom-305N.log": 2, "telit-he910.log": 187}
    assert +narrower == {"rst39.log": 1}


def test_a_password_in_a_devices_name_is_not_recorded():
    config = config_from_table({"source": {"gps": {"url": "gpsd://nav/ntrip://me:hush@caster/base"}}}, "test")
    assert "hush" not in repr(config_from_table(public_table(config), "test"))
