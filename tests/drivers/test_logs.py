"""Files as people save them."""

import gzip
import json
import re
from datetime import date

import pytest
from msgspec.structs import replace

import fusion
from drivers.logfile import UnreadableLog
from drivers.times import format_iso
from fusion import Fix, Platform
from fusion.config.files import config_from_table
from tests.bench import T0
from tests.drivers.samples import ROWS, STREAMS, gga, klv, rmc, unsigned
from tests.parts import command
from tests.scenes import only, sentence

CONFIG = config_from_table({"camera": {"eoir": {"size_px": [1920, 1080]}}}, "test")
TEXT = {name: STREAMS[name][1].decode().replace("\r", "") for name in ("nmea", "json", "csv")}


@pytest.fixture
def replay(tmp_path):
    def run(*contents, **options):
        paths = [tmp_path / f"log{index}" for index in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        results = fusion.replay(*paths, config=CONFIG, **options)
        return [replace(each, **{key: "" for key in ("run_id", "search_id") if hasattr(each, key)}) for each in results]

    return run


SAVED = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "CR LF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "trailing spaces": lambda text: text.replace("\n", "  \n"),
    "no last line end": str.rstrip,
    "title": lambda text: "Flight 12, north ridge\n\n" + text,
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("protocol", TEXT)
def test_the_same_result_however_it_was_saved(protocol, how, replay):
    clean = replay(TEXT[protocol])
    assert only(Platform, clean)
    assert replay(SAVED[how](TEXT[protocol])) == clean


HEADER, _, BODY = TEXT["csv"].partition("\n")


@pytest.mark.parametrize(
    "text",
    [
        TEXT["csv"],
        f"{HEADER.upper().replace(',', ' , ')}\n{BODY.replace('position', 'Position')}",
        TEXT["csv"].replace(",", ";").replace(".", ","),
        TEXT["csv"].replace(",", "\t"),
        "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in TEXT["csv"].splitlines()),
        TEXT["csv"].replace("1234.5", '"1,234.5"').replace("1773483600", "2026-03-14 10:20:00") + ",,,,\n",
        "\n".join(json.dumps({key.upper(): str(value) for key, value in row.items()}) for row in ROWS),
        TEXT["json"].replace("1773483600", '"2026-03-14T12:20:00+02:00"'),
    ],
)
def test_spreadsheets_and_loose_json_agree_with_clean_json(text, replay):
    assert len(only(Fix, replay(text))) == 2
    assert replay(text) == replay(TEXT["json"])


def test_a_wide_row_with_no_type_is_several_messages(replay):
    row = {key: value for row in ROWS[:4] for key, value in row.items() if key != "type"}
    assert (
        only(Fix, replay(",".join(row) + "\n" + ",".join(map(str, row.values()))))
        == only(Fix, replay(TEXT["json"]))[:1]
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TEXT["csv"].replace("1234.5", '"1,234"'), "line 5: range_m is 1,234, which may be a fraction or thousands"),
        (TEXT["csv"].replace("47.5", "47,5,,,,,,,,,,,,,,,1"), "line 2: the row has"),
        (TEXT["csv"].replace("1773483600", "1.77348E+09", 1), "line 2: time is 1.77348E+09, rounded by a spreadsheet"),
        (TEXT["json"].encode("cp1252"), "line 4: the text is not UTF-8"),
        (TEXT["json"].replace("1773483600", "1773483600000", 1), "line 1: time 1773483600000 looks like milliseconds"),
        (TEXT["json"].replace("47.5", "4730.0"), "line 1: lat_deg is 4730.0; it must be a number <= 90"),
        (TEXT["json"].replace("-2.5", "-250"), "line 2: pitch_deg is -250"),
        (TEXT["json"].replace("roll_deg", "roll"), "line 2: missing field roll_deg"),
        (TEXT["json"].replace('"Zoë"', "[" * 40 + "]" * 40), "line 4: the JSON is nested more than 32 deep"),
        (TEXT["json"].replace("Zoë", "x" * 70_000), "line 4: the line is longer than 65536 bytes"),
        (gzip.compress(TEXT["json"].encode() * 50)[:-20], "the gzip data is cut off"),
    ],
    ids=range(11),
)
def test_a_bad_line_is_named_and_the_rest_is_read(text, words, replay, caplog):
    assert replay(text)
    assert re.search(f"log0[,:] {re.escape(words)}", caplog.text)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"\x89PNG\r\n\x1a\n" + bytes(99), "an image"),
        ("<?xml version='1.0'?><gpx/>", "XML or HTML"),
        (json.dumps(ROWS), "a JSON document"),
        ("Lat,Lon,Alt\n1,2,3\n", "a table without our column names"),
        (bytes(range(256)) * 9, "binary data"),
        (gga(quality=0), "nmea (GGA) with no valid position"),
        (gga().partition("*")[0], 'set checksum = "optional"'),
    ],
    ids=range(8),
)
def test_a_file_with_nothing_usable_says_what_it_seems_to_be(content, words, replay):
    with pytest.raises(UnreadableLog, match=re.escape(words)):
        replay(content)


def test_nothing_usable_exits_1(tmp_path):
    (tmp_path / "notes.txt").write_text("Dear diary")
    assert (
        "notes.txt: nothing usable; it seems to be plain text"
        in command("replay", tmp_path / "notes.txt", status=1).stderr
    )


@pytest.mark.parametrize("name", ["klv", "mpeg-ts"])
def test_binary_protocols_are_told_from_content(name, replay):
    assert len(only(Fix, replay(gzip.compress(STREAMS[name][1])))) == 2


def test_the_date_of_an_undated_log(replay, caplog):
    def dates(*contents, **options):
        return [format_iso(platform.time)[:19] for platform in only(Platform, replay(*contents, **options))]

    undated = gga("235959") + gga("000000")
    assert dates(undated, date=date(2020, 2, 28)) == ["2020-02-28T23:59:59", "2020-02-29T00:00:00"]
    assert dates(gga("102000"), json.dumps(ROWS[1])) == ["2026-03-14T10:20:00"]
    assert dates(gga("235958") + rmc("000001", "150326")) == ["2026-03-14T23:59:58", "2026-03-15T00:00:01"]
    assert dates(rmc(date="290706"), date=date(2026, 3, 14)) == ["2026-03-14T12:00:00"]
    assert "--date" not in caplog.text
    assert dates(undated)[0] == "1970-01-01T23:59:59"
    assert "--date" in caplog.text


@pytest.mark.parametrize("host_s", [0.0, -9e6])
@pytest.mark.parametrize(
    "stamp", [lambda t: f"{format_iso(t)} ", lambda t: f"{t:.3f},", lambda t: f"[{format_iso(t)[:-1]}]\t"]
)
def test_lines_behind_a_hosts_stamps(stamp, host_s, replay):
    gps = "".join(stamp(T0 + host_s + k) + rmc(f"1020{k:02d}") for k in range(5))
    gyro = "".join(stamp(T0 + host_s + k / 4 - 0.125) + sentence(f"HEHDT,{k},T") for k in range(24))
    tilt = "".join(stamp(T0 + host_s + k) + ":00FFCA -0003F 0000 -0250\r\n" for k in range(5))
    platforms = only(Platform, replay(gyro, gps, tilt))
    assert [(p.time - T0, round(p.yaw_deg, 3), p.pitch_deg) for p in platforms] == [
        (k, 4 * k + 0.5, -2.5) for k in range(5)
    ]


def test_a_packet_with_no_time_does_not_overwrite_the_one_before(replay):
    packets = [klv(T0 + k, {18: unsigned(10 * k, 0, 360, 4)} | ({2: b"\1"} if k == 2 else {})) for k in range(4)]
    results = replay(b"".join(packets))
    assert [round(fix.azimuth_deg) for fix in only(Fix, results)] == [70, 80, 100]
    assert len(only(fusion.Rejected, results)) == 1


def test_untimed_sentences_in_a_gps_outage_do_not_pile_up_on_the_last_epoch(replay):
    log = rmc("120000") + "".join(sentence(f"HEHDT,{yaw},T") for yaw in range(20, 100)) + rmc("120009")
    assert only(Platform, replay(log))[0].yaw_deg == 20


def test_undated_logs_at_midnight(replay):
    for day in (10, 11):
        assert format_iso(only(Platform, replay(gga("000000"), date=date(2024, 6, day)))[0].time).startswith(
            f"2024-06-{day}T00"
        )
    attitude = sentence("PASHR,000001.00,010.50,T,+01.50,-02.50,0.0,0.02,0.03,0.2,1,1")
    *_, last = only(Platform, replay(attitude, gga("235959") + gga("000000") + gga("000001"), date=date(2024, 6, 10)))
    assert (format_iso(last.time), last.yaw_deg) == ("2024-06-11T00:00:01.000Z", 10.5)


def test_an_undated_receiver_behind_wrong_stamps_takes_the_other_logs_date(replay):
    gps = "".join(f"{T0 + 90 * 86400 + 7 + k} {gga(f'10200{k}')}" for k in range(3))
    assert only(Platform, replay(gps, json.dumps(ROWS[1])))[0].yaw_deg == 10.5


@pytest.mark.parametrize(("gps_s", "slow_s"), [(1, 5), (2, 0)])
def test_a_host_clock_that_steps_and_a_slow_receiver(gps_s, slow_s, replay):
    def stamp(t):
        return f"{T0 + t - slow_s * (t < 30):.3f} "

    gps = "".join(stamp(k) + rmc(f"1020{k:02d}") for k in range(0, 60, gps_s))
    gyro = "".join(stamp(k / 10) + sentence(f"HEHDT,{k / 5},T") for k in range(600))
    platforms = only(Platform, replay(gyro, gps))
    assert [round(p.yaw_deg, 2) for p in platforms] == list(range(0, 120, 2 * gps_s))
