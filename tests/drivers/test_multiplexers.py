"""Several instruments on one NMEA link, and logs as other programs write them."""

import json

import pytest
from pytest import approx

import fusion
from drivers.decoders import make_decoder
from drivers.messages import Attitude
from fusion import Fix, Platform, Rejected
from tests.bench import T0
from tests.drivers.samples import gga, rmc
from tests.parts import command
from tests.scenes import only, sentence, toml

NOON = T0 // 86_400 * 86_400 + 43_200


def replayed(tmp_path, text, name="log.txt", **source):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    (tmp_path / "c.toml").write_text(toml({"source.log": {"url": name} | source}))
    return list(fusion.replay(tmp_path / name, config=tmp_path / "c.toml"))


def epochs(*others, count=4, **fields):
    times = [f"12000{n}.00" for n in range(count)]
    return "".join(gga(t, **fields) + rmc(t) + "".join(sentence(o.format(t=t)) for o in others) for t in times)


def test_of_two_receivers_one_is_used(tmp_path):
    results = replayed(tmp_path, epochs("GNGGA,{t},4730.0100,N,01115.0000,E,4,20,0.6,820.0,M,-31.0,M,,"))
    assert {p.lat_deg for p in only(Platform, results)[1:]} == {round(47.5 + 0.01 / 60, 10)}


def test_a_second_receiver_with_no_fix_does_not_veto_the_first(tmp_path):
    assert len(only(Platform, replayed(tmp_path, epochs("GNGGA,{t},,,,,0,00,99.9,,M,,M,,")))) == 4


@pytest.mark.parametrize(
    ("body", "degraded"),
    [
        ("PASHR,HPR,120000.00,90.00,1.00,2.00,0.003,0.004,0,0,1.500,2.5", False),
        ("PASHR,HPR,120000.00,90.00,1.00,2.00,0.030,0.400,1,1,1.500,2.5", True),
        ("GNHPR,120000.00,90.00,1.00,2.00,4,20,0.0,0999", False),
        ("PTNL,AVR,120000.00,+90.0000,Yaw,+1.0000,Tilt,,,1.5,2,1.4,16", True),
    ],
)
def test_headings_from_two_antennas_are_read_and_a_float_one_is_degraded(body, degraded):
    decoder = make_decoder("nmea")
    events = decoder.feed((gga() + rmc() + sentence(body)).encode()) + decoder.flush()
    assert [(m.yaw_deg, m.degraded) for m in only(Attitude, events)] == [(90, degraded)]


def test_a_rejection_names_the_true_cause_and_the_setting(tmp_path):
    text = epochs("PSAT,HPR,{t},10.5,-2.5,,N")
    rows = dict(type="gimbal", az_deg=0, el_deg=-9), dict(type="range", range_m=99)
    (tmp_path / "shot.jsonl").write_text("".join(json.dumps(row | {"time": NOON + 2}) + "\n" for row in rows))
    replayed(tmp_path, text)
    (rejected,) = only(Rejected, fusion.replay(tmp_path / "log.txt", tmp_path / "shot.jsonl"))
    assert "gives a pitch and no roll; missing_tilt_deg" in rejected.detail
    assert "4 not used: $PSAT gives a pitch and no roll" in command("replay", tmp_path / "log.txt").stdout
    assert "4 not used: $PSAT" in command("check", tmp_path / "c.toml", "--listen").stdout
    replayed(tmp_path, text, missing_tilt_deg=3)
    assert only(Fix, fusion.replay(tmp_path / "c.toml", tmp_path / "shot.jsonl"))


def test_a_plotter_may_send_no_satellite_count_and_no_separation(tmp_path, caplog):
    assert len(only(Platform, replayed(tmp_path, epochs(satellites="00", separation=0.0)))) == 4
    assert "no geoid separation" in caplog.text


@pytest.mark.parametrize(
    "form", ["{ms};N;{line}\n", "\\c:{ms}*00\\{line}\n", "NMEA,{line},{ms}\n", '{iso},VDR,GPS,"{line}"\n']
)
def test_a_loggers_stamps_date_a_heading(tmp_path, form):
    lines = [(0, gga()), (0, rmc()), (0, sentence("HEHDT,10.0,T")), (900, sentence("HEHDT,19.0,T"))]
    lines += [(1000, gga("120001.00")), (1000, rmc("120001.00")), (1900, sentence("HEHDT,29.0,T"))]
    text = "".join(
        form.format(ms=round(NOON * 1000) + ms, iso=f"2026-03-14T12:00:{ms / 1000:06.3f}Z", line=line.strip())
        for ms, line in lines
    )
    assert only(Platform, replayed(tmp_path, text))[1].yaw_deg == approx(20, abs=0.01)


def test_a_table_is_read_through_a_mapping_in_the_encoding_that_excel_saves(tmp_path):
    rows = f"Höhe (ft);UTC;Lat;Lng;Ort\n1000;{T0 * 1000:.0f};47;11;Café\n1000;{T0 * 1000 + 100:.0f};0;0;\n"
    columns = {"time": "UTC", "lat_deg": "Lat", "lon_deg": "Lng", "msl_m": "Höhe (ft)"}
    results = replayed(tmp_path, rows.encode("cp1252"), "t.csv", columns=columns, units={"msl_m": "ft", "time": "ms"})
    assert [(p.time, p.lat_deg, p.msl_m) for p in results] == [(T0, 47, approx(304.8))]


def test_airdata_needs_no_mapping(tmp_path):
    header = "time(millisecond),datetime(utc),latitude,longitude,altitude_above_seaLevel(feet)\n"
    (tmp_path / "a.csv").write_text(header + "".join(f"{n}00,2026-03-14 12:00:00,47,11,1000\n" for n in range(3)))
    got = [(p.time - NOON, p.msl_m) for p in fusion.replay(tmp_path / "a.csv")]
    assert got == [approx((n / 10, 304.8), abs=1e-4) for n in range(3)]
