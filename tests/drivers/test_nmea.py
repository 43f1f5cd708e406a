import binascii
from datetime import UTC, datetime

import pytest
from pytest import approx

from drivers import Attitude, Gimbal, Position, Problem, Range, Settings, make_decoder
from drivers.times import format_iso, utc_of_gps
from tests.drivers.samples import gga, rmc
from tests.scenes import only, sentence

NOON = datetime(2026, 3, 14, 12, tzinfo=UTC).timestamp()


def read(text, now=NOON, **settings):
    decoder = make_decoder("nmea", Settings(**settings))
    return decoder.feed(text if isinstance(text, bytes) else text.encode(), now) + decoder.flush(now)


def times(text, now=None):
    return [format_iso(position.time) for position in only(Position, read(text, now))]


def test_an_epoch_is_one_position_with_the_receivers_own_error():
    gst, zda = sentence("GNGST,120000.00,,,,,0.3,0.4,0.9"), sentence("GLZDA,120000.00,14,03,2026,,")
    assert read(rmc() + gga() + gst + zda, None) == [
        Position(47.5, 11.25, 789.0, None, NOON, approx(0.35355, abs=1e-5), 0.9, north_mps=0.0, east_mps=0.0)
    ]


def test_without_gst_the_error_comes_from_quality_and_hdop():
    plain, poor, fixed, reckoned = (
        read(gga(**fields))[0] for fields in ({}, {"hdop": 4}, {"quality": 4}, {"quality": 6})
    )
    assert poor.sigma_horizontal_m == 4 * plain.sigma_horizontal_m
    assert fixed.sigma_horizontal_m < 0.05
    assert (reckoned.degraded, plain.degraded) == (True, False)


@pytest.mark.parametrize(
    "text",
    [
        gga(place=",,,"),
        gga(place="0000.0000,N,00000.0000,E"),
        *(gga(quality=quality) for quality in (0, 7, 8, "")),
        gga(satellites="00", hdop=3.3),
        rmc(status="V"),
        *(rmc(mode=mode) for mode in "NSM"),
        gga() + rmc(status="V"),
        sentence("GPGLL,4730.0,N,01115.0,E,120000,V"),
        sentence("GNGNS,120000,4730.0,N,01115.0,E,NN,00,,820,-31,,"),
        sentence("GPDTM,W72,,0.0,N,0.0,E,0.0,W84") + gga(),
        sentence("VNINS,000241.35,0000,8080,-051.7,+019.1,+047.0,+00.000,+000.000,+00000.000,0,0,0,90.0,00.0,0.00"),
        gga().replace("4730", "4731"),
        gga(place="4790.0000,N,01115.0000,E"),
        gga()[:-5] + "\n",
    ],
)
def test_no_fix_is_no_position(text):
    assert not only(Position | Attitude, read(text))


@pytest.mark.parametrize("place", ["04730.00,S,001115.00,W", "4730.00000000,S,01115.00000000,W", "4730,S,1115,W"])
def test_minutes_are_the_two_digits_before_the_point(place):
    (position,) = read(gga(place=place, altitude="820.000000", separation="-31.00000"))
    assert (position.lat_deg, position.lon_deg) == (-47.5, -11.25)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("date_after", ["010127", "311226"])  # a receiver may change its date late
def test_the_date_advances_once_at_midnight(order, date_after):
    epochs = [
        (gga("235959.00"), rmc("235959.00", "311226")),
        (gga("000000.00"), rmc("000000.00", date_after)),
        (gga("000001.00"),),
    ]
    assert times("".join(line for epoch in epochs for line in epoch[::order])) == [
        "2026-12-31T23:59:59.000Z",
        "2027-01-01T00:00:00.000Z",
        "2027-01-01T00:00:01.000Z",
    ]


def test_undated_sentences_are_within_12_hours_of_their_arrival():
    assert times(gga("235900.00"), NOON + 12.5 * 3600) == ["2026-03-14T23:59:00.000Z"]
    assert times(gga("235900.00")) == ["1970-01-01T23:59:00.000Z"]
    assert "--date" in only(Problem, read(gga(), None))[0].cause


def test_week_rollover():
    assert times(rmc(date="290706"), NOON) == ["2026-03-14T12:00:00.000Z"]
    assert times(rmc("235959", "060419") + rmc("000020", "220899")) == [
        "2019-04-06T23:59:59.000Z",
        "2019-04-07T00:00:20.000Z",
    ]
    assert times(rmc(date="190214"), NOON) == ["2014-02-19T12:00:00.000Z"]


def test_gps_time_and_leap_seconds():
    assert format_iso(utc_of_gps(2332, 125176.941) + 1e-6) == "2024-09-16T10:45:58.941Z"
    assert format_iso(utc_of_gps(1024, 13)) == "1999-08-22T00:00:00.000Z"
    assert format_iso(utc_of_gps(1930, 16)) == "2016-12-31T23:59:59.000Z"


def test_a_missing_separation_is_said_once_and_a_setting_covers_ellipsoid_heights():
    events = read(gga(separation="") + gga("120001", separation=""))
    assert [(p.hae_m, p.msl_m) for p in only(Position, events)] == [(None, 820)] * 2
    assert ["EGM96" in problem.cause for problem in only(Problem, events)] == [True]
    assert read(gga(separation=""), altitude="ellipsoid")[0].hae_m == 820


@pytest.mark.parametrize("text", [rmc(), gga(satellites="03"), gga() + sentence("GPGSA,A,2,01,02,03,,,,,,,,,,2,2,")])
def test_a_2d_fix_has_no_height(text):
    (position,) = read(text)
    assert position.hae_m is position.msl_m is None


@pytest.mark.parametrize("end", ["\r\n", "\n", "\r", ""])
def test_sentences_among_binary_tag_blocks_and_cut_lines(end):
    first, second = (gga(time).strip() + end for time in ("120000", "120001"))
    stream = (
        b"0.0,M,,*7D\r\n\xb5b\x01$\x00\xff$"
        + first.encode()
        + b"UdPbC\0\\s:GP01,c:1773489600*1A\\"
        + second[:30].encode()
        + second.encode()
    )
    assert len(only(Position, read(stream))) == 2


def test_no_checksum_is_a_setting_and_a_cut_line_is_still_refused():
    bare = gga().partition("*")[0]
    assert read("\n" + bare)[0] == Problem("checksum", read(bare)[0].cause, line=2)
    assert only(Position, read(bare, checksum="optional"))
    assert "cut off" in read(bare[:-12], checksum="optional")[0].cause


def test_live_a_position_goes_out_as_soon_as_its_epoch_is_whole():
    decoder = make_decoder("nmea")
    decoder.feed((rmc() + gga()).encode(), NOON)
    assert decoder.holding
    assert len(decoder.feed(rmc("120001").encode(), NOON + 1)) == 1
    assert decoder.feed_datagram(gga("120001").strip().encode(), NOON + 1)[0].time == NOON + 1


WHOLE, HEADING, TILT = (10.5, -2.5, 1.5), (10.5, None, None), (None, -2.5, 1.5)


@pytest.mark.parametrize(
    ("bodies", "angles", "time"),
    [
        ("PASHR,120000.50,010.50,T,+01.50,-02.50,0.0,0.02,0.03,0.2,1,1", WHOLE, NOON + 0.5),
        ("PASHR,120000.50,010.50,T,-75.83,,,3.1,,4.8,1,", HEADING, NOON + 0.5),
        ("PASHR,ATT,561618.5,10.5,-2.5,1.5,0.002,0.01,0", WHOLE, NOON + 0.5),
        ("PASHR,HPR,120000.50,10.5,-2.5,1.5,0.002,0.01,0", WHOLE, NOON + 0.5),
        ("PRDID,-002.50,+001.50,370.50", WHOLE, None),
        ("HEHDT,10.5,T", HEADING, None),
        ("GNTHS,10.5,A", HEADING, None),
        ("HCHDG,7.5,2.0,W,5.0,E", HEADING, None),
        ("YXXDR,A,30.0,D,RUDDER,A,1.5,D,HEEL,A,-2.5,D,TRIM", TILT, None),
        ("APXDR,A,-2.5,D,PTCH APXDR,A,1.5,D,ROLL", TILT, None),
        ("PSAT,HPR,120000.50,10.5,-2.5,1.5,N", WHOLE, NOON + 0.5),
        ("PSAT,HPR,120000.50,10.5,-2.5,,N", HEADING, NOON + 0.5),
        ("PSXN,23,1.5,-2.5,10.5,0.1", WHOLE, None),
        ("VNYPR,-349.500,-002.500,+001.500,T1162704", WHOLE, None),
        ("VNYMR,+010.500,-002.500,+001.500,0.2,0.0,0.7,-0.4,0.2,-9.7,0,0,0", WHOLE, None),
        ("VNINS,561618.5,2409,0206,+010.5,-002.5,+001.5,+47.5,+011.25,+00789.0,0,0,0,0.4,1.2,0.1", WHOLE, NOON + 0.5),
    ],
)
def test_attitude_sentences(bodies, angles, time):
    (attitude,) = only(Attitude, read("".join(map(sentence, bodies.split()))))
    assert (attitude.yaw_deg, attitude.pitch_deg, attitude.roll_deg, attitude.time) == (*angles, time)


@pytest.mark.parametrize(
    "bodies",
    [
        "PASHR,,,T,,,,,,,0,1",
        "PASHR,ATT,333631.0,,,,,,",
        "PASHR,ATT,74432.0,35.3,0.0,0.0,0.001,19150.0,1",
        "PASHR,POS,0,03,183530.00",
        "GPHDT,,T",
        "GNTHS,27.2,V",
        "GNTHS,27.2,S",
        "HCHDG,100.0,,,,",
        "HCHDM,100.0,M",
        "PSXN,20,1,0,2,2 PSXN,23,1.5,-2.5,10.5,0.1",
        "YXXDR,A,171,D,PITCH,A,-37,D,ROLL",
    ],
)
def test_no_solution_is_no_attitude(bodies):
    assert not only(Attitude, read("".join(map(sentence, bodies.split()))))


def test_a_magnetic_heading_is_corrected_or_refused():
    assert "declination_deg" in read(sentence("HCHDG,100.0,,,,"))[0].cause
    assert read(sentence("HCHDG,358.0,,,,"), declination_deg=4)[0].yaw_deg == 2
    yaw = sentence("VNYPR,+010.0,+000.2,-002.0")
    assert only(Attitude, read(yaw, vectornav_yaw="magnetic"))[0].yaw_deg is None
    assert only(Attitude, read(yaw, declination_deg=-3))[0].yaw_deg == 7
    assert only(Attitude, read(yaw))[0].sigma_yaw_deg == 10


def test_vendors_flags_and_signs_are_settings():
    line = sentence("PASHR,120000.50,010.50,T,+01.50,-02.50,0.0,0.02,0.03,0.2,1,1")
    assert [problem.kind for problem in read(line, pashr_vendor="sbg")] == ["unused"]
    assert read(line, pashr_vendor="applanix", roll_sign=-1)[0] == Attitude(
        10.5, -2.5, -1.5, NOON + 0.5, 0.2, 0.03, instrument="PASHR"
    )


def test_vnins_with_a_crc_and_after_losing_gnss():
    body = "VNINS,561618.0,2409,0206,+010.5,-002.5,+001.5,+47.5,+011.25,+00789.0,0,0,0,0.4,1.2,0.1"
    (position,) = only(Position, read(f"${body}*{binascii.crc_hqx(body.encode(), 0):04X}\r\n"))
    assert (position.hae_m, position.time, position.sigma_horizontal_m) == (789, NOON, 1.2)
    assert [type(event) for event in read(sentence(body.replace("0206", "0203")))] == [Attitude]


def test_tss1():
    line = ":1A4770 -0016H 3000 -4500\r\n"
    assert (read(line)[0].pitch_deg, read(line)[0].roll_deg) == approx((-45, 45))
    assert read(line, tss1_roll="euler")[0].roll_deg == 30
    assert "settling" in read(line.replace("H", "h"))[0].cause


def test_trupulse():
    assert read(sentence("PLTIT,HV,7.01,M,0.00,D,3.00,D,7.01,M")) == [Range(7.0, sigma_range_m=1.0)]
    assert read(sentence("PLTIT,HV,16.00,F,0.00,D,-1.20,D,100.00,F"))[0].range_m == 30.48
    assert not read(sentence("PLTIT,HV,,,0.00,D,29.10,D,,") + sentence("PLTIT,ML,7.00,M,1.00,D,3.00,D,7.00,M"))
    assert read(sentence("PLTIT,HV,9.00,M,45.00,D,-5.00,D,9.00,M"), declination_deg=2)[0] == Gimbal(
        47, -5, relative_to="earth"
    )


def test_in_a_plain_log_untimed_sentences_are_spread_between_epochs():
    log = rmc() + sentence("HEHDT,1,T") * 4 + rmc("120001")
    assert [attitude.time - NOON for attitude in only(Attitude, read(log, None))] == [0, 0.25, 0.5, 0.75]
