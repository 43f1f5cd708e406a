"""Logs that we did not write, against answers that we did not compute."""

import csv
import itertools
import json
import math
import re

import numpy as np
import pymap3d as pm
import pynmea2
import pytest
from pymavlink import mavutil
from pytest import approx

import fusion
from drivers import Gimbal, Problem, Range, make_decoder
from drivers.logfile import UnreadableLog
from fusion import Fix, Platform, Rejected
from fusion.config.files import config_from_table
from tests.drivers.samples import KLV_KEY
from tests.parts import command, json_lines
from tests.scenes import only

# gpsd reports these, and we do not: simulated fixes, positions flagged as invalid, and one from no satellites.
REFUSED = {"GPSmap-76S.log": 2, "garmin-geko201.log": 2, "haicom-305N.log": 2, "mtk-3301.log": 1, "myguide-3100.log": 2}


def valid_by_pynmea2(data):
    for text in re.findall(rb"\$\w\w(?:GGA|RMC|GLL)[ -#%-~]*?\*\w\w", data):
        try:
            message = pynmea2.parse(text.decode(), check=True)
            if message.is_valid:
                yield message.latitude, message.longitude
        except (pynmea2.ParseError, ValueError):
            continue


def test_gpsds_logs(outside):
    """gpsd prints an epoch again for each sentence, and the coarser of those differ from ours by their rounding.

    It prints nothing for an epoch that its log begins or ends in, or that lacks the sentence it has learnt
    to wait for; pynmea2 must vouch for each of those.
    """
    total, missed = 0, {}
    for log in sorted(outside.glob("gpsd/*.log")):
        reports = map(json.loads, re.findall(rb'\{"class":"TPV".*"lat".*\}', log.with_suffix(".log.chk").read_bytes()))
        theirs = np.reshape([(report["lat"], report["lon"]) for report in reports], (-1, 2))
        try:
            ours = np.reshape([(p.lat_deg, p.lon_deg) for p in only(Platform, fusion.replay(log))], (-1, 2))
        except UnreadableLog:
            ours = np.empty((0, 2))
        # This chart plotter's GGA, GLL and RMC of one second are up to 0.6 m apart.
        near = np.abs(theirs[:, None] - ours).max(axis=2) < (1e-5 if log.name == "bundg_zeus_9.log" else 1e-6)
        total, missed[log.name] = total + len(theirs), int((~near.any(axis=1)).sum())
        extra = ours[~near.any(axis=0)]
        assert len(extra) <= 2, log.name
        for position in extra:
            assert any(position == approx(valid, abs=1e-9) for valid in valid_by_pynmea2(log.read_bytes())), log.name
    assert {name: count for name, count in missed.items() if count} == REFUSED
    assert total > 4400


def test_a_real_receivers_positions_and_attitudes(outside):
    log = outside / "gpsd/rst39.log"
    platforms = {
        round(p["time"] % 86400, 3): p for p in json_lines(command("replay", log, "--out", "-").stdout, "platform")
    }
    assert len(platforms) == 41
    compared = 0
    for message in (
        pynmea2.parse(line) for line in log.read_text().splitlines() if line.startswith(("$PASHR", "$GPGGA"))
    ):
        stamp = message.timestamp
        if platform := platforms.get(
            round(stamp.hour * 3600 + stamp.minute * 60 + stamp.second + stamp.microsecond / 1e6, 3)
        ):
            if isinstance(message, pynmea2.GGA):
                assert (platform["lat_deg"], platform["msl_m"]) == approx(
                    (message.latitude, message.altitude), abs=1e-9
                )
            else:
                assert [platform[f"{k}_deg"] for k in ("yaw", "pitch", "roll")] == approx(
                    [message.true_heading, message.pitch, message.roll]
                )
            compared += 1
    assert compared == 60


def test_the_ship_is_one_vessel(outside):
    platforms = only(Platform, fusion.replay(outside / "ship"))
    assert {round(p.time % 1, 1) for p in platforms[:625]} == {0.2}  # one receiver until its log ends, then the other
    assert {round(p.time % 1, 1) for p in platforms[625:]} == {0.6}
    knots = [
        math.hypot(*pm.geodetic2ned(b.lat_deg, b.lon_deg, 0, a.lat_deg, a.lon_deg, 0)) / 0.5144
        for a, b in itertools.pairwise(platforms[:625])
    ]
    assert 7 < min(knots) < max(knots) < 13
    whole = [p for p in platforms if p.yaw_deg is not None and p.roll_deg is not None]
    assert len(whole) >= len(platforms) - 2
    assert all(214 < p.yaw_deg < 223 for p in whole)


def frame_centres(data):
    for packet in data.split(KLV_KEY)[1:]:
        at, tags = 1 + (packet[0] - 128) * (packet[0] > 127), {}
        while 25 not in tags:
            tags[packet[at]], at = packet[at + 2 : at + 2 + packet[at + 1]], at + 2 + packet[at + 1]
        lat, lon = (int.from_bytes(tags[tag], signed=True) * span / (2**31 - 1) for tag, span in ((23, 90), (24, 180)))
        yield lat, lon, int.from_bytes(tags[25]) * 19900 / 65535 - 900


def misses_m(path):
    shots = [fix for fix in only(Fix, fusion.replay(path)) if fix.pixel is None]
    pairs = zip(shots, frame_centres(path.read_bytes()), strict=True)
    return [math.hypot(*pm.geodetic2ned(fix.lat_deg, fix.lon_deg, fix.msl_m, *centre)) for fix, centre in pairs]


def test_klv_from_turrets(outside):
    cheyenne = misses_m(outside / "klv/Cheyenne.bin")
    assert (len(cheyenne), np.median(cheyenne)) == (407, approx(5.0, abs=0.1))
    assert max(misses_m(outside / "klv/simulated.ts")) < 0.35
    results = list(fusion.replay(outside / "klv/realflight.bin"))
    assert (len(only(Platform, results)), len(only(Fix, results))) == (19, 0)


@pytest.mark.parametrize("apart_s", [1, 60])
def test_dji_laser_shots(outside, tmp_path, apart_s):
    rows = list(csv.DictReader((outside / "laser/dji.csv").read_text().splitlines()))
    forms = {
        "position": dict(lat_deg="GpsLatitude", lon_deg="GpsLongitude", hae_m="AbsoluteAltitude"),
        "gimbal": dict(az_deg="GimbalYawDegree", el_deg="GimbalPitchDegree", roll_deg="GimbalRollDegree"),
        "range": dict(range_m="LRFTargetDistance"),
    }
    messages = [
        {"type": kind, "time": 1.7e9 + apart_s * index} | {field: float(row[column]) for field, column in form.items()}
        for index, row in enumerate(rows)
        for kind, form in forms.items()
    ]
    (tmp_path / "dji.jsonl").write_text("\n".join(map(json.dumps, messages)))
    config = config_from_table({"camera": {"dji": {"gimbal": "earth"}}}, "test")
    for row, answer in zip(
        rows, only(Fix | Rejected, fusion.replay(tmp_path / "dji.jsonl", config=config)), strict=True
    ):
        if not float(row["LRFTargetDistance"]):
            assert answer.reason == "no_range"
        elif row["LRFStatus"] == "Normal":
            theirs = (float(row[column]) for column in ("LRFTargetLat", "LRFTargetLon", "LRFTargetAbsAlt"))
            assert math.hypot(*pm.geodetic2ned(answer.lat_deg, answer.lon_deg, answer.hae_m, *theirs)) < 0.7


def test_a_real_flights_tlog(outside):
    log, path, yaws = mavutil.mavlink_connection(str(outside / "mavlink/flight.tlog")), [], []
    while message := log.recv_match(type=["GLOBAL_POSITION_INT", "ATTITUDE"]):
        if message.get_type() == "ATTITUDE":
            yaws.append((message._timestamp, message.yaw, message.roll))
        elif message.lat:
            path.append((message._timestamp, message.lat / 1e7, message.lon / 1e7, message.alt / 1000))
    platforms = only(Platform, fusion.replay(outside / "mavlink/flight.tlog"))
    assert len(platforms) >= 0.99 * len(path)
    assert {(p.lat_deg, p.lon_deg) for p in platforms} <= {(lat, lon) for _, lat, lon, _ in path}
    whole = [p for p in platforms if p.roll_deg is not None]
    times, yaw, roll = np.transpose(yaws)
    assert len(whole) > 0.95 * len(platforms)
    for name, theirs in (("yaw_deg", yaw), ("roll_deg", roll)):
        apart = np.degrees(np.interp([p.time for p in whole], times, np.unwrap(theirs))) - [
            getattr(p, name) for p in whole
        ]
        assert np.median(np.abs((apart + 180) % 360 - 180)) < 0.2


def test_vendors_example_frames_and_sentences(outside):
    frames = [
        bytes.fromhex(line.split("\t")[1]) for line in (outside / "laser/siyi-frames.tsv").read_text().splitlines()[1:]
    ]
    notice, gimbal = make_decoder("siyi").feed(b"".join(frames))
    assert ("upside down" in notice.cause, gimbal) == (
        True,
        Gimbal(approx(0.9), approx(-88), approx(0, abs=1e-9), relative_to="level"),
    )
    for line in (outside / "example-sentences.tsv").read_text().splitlines()[1:]:
        text, verdict = line.split("\t")
        problems = [
            p.kind
            for p in only(Problem, make_decoder("nmea").feed(text.encode() + b"\n", 1.7e9))
            if p.kind not in ("notice", "unused")
        ]
        assert problems == ([] if verdict == "ok" or text.startswith((":", "$ID")) else ["checksum"]), text
    shots = make_decoder("nmea").feed((outside / "laser/trupulse.log").read_bytes() + b"\n", 1.7e9)
    assert [shot.range_m for shot in only(Range, shots)][:4] == [7.0, 0.6, 0.4, 0.2]
