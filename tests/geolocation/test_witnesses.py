"""Receivers against each other and against their velocity, and compasses against each other."""

import cmath
import logging
import math
import re
from collections import Counter

import msgspec
import numpy as np
import pymap3d as pm
import pytest
from msgspec.structs import replace
from pytest import approx
from scipy.signal import lfilter

import fusion
from drivers.decoders import make_decoder
from drivers.logfile import UnreadableLog
from drivers.messages import Attitude, Position
from fusion.alignment.aligner import Aligner
from fusion.alignment.fault_log import MAX_FAULTS
from fusion.alignment.series import Patience
from fusion.alignment.waiting import Epoch
from fusion.config.schema import Adjustment, Config, Source
from fusion.playback.replay import Replay, make_plan
from tests.scenes import Scene, moving, only, straight

START, ORIGIN = 1773483600.0, (47.3, 11.4, 600.0)  # 10:20:00 UTC


def sound(t):
    return 0 * t


def jump(size, start=60.0, end=math.inf):
    return lambda t: size * ((start <= t) & (t < end))


def creep(rate, start=60.0, most_s=math.inf, end=math.inf):
    return lambda t: rate * np.clip(t - start, 0, most_s) * (t < end)


def weaving(t, speed=15.0):
    """Place and velocity as north + i east, and the heading: lanes with turns of 18° a second, in a wind of 5 m/s."""
    fine = np.arange(-5, t[-1] + 5, 0.05)
    heading = np.cumsum(18 * 0.05 * (fine % 50 < 10) * np.where(fine % 200 < 150, 1, -1))
    velocity = speed * np.exp(1j * np.radians(heading)) + speed / 3 * np.exp(1j * fine / 2000 * math.tau)
    return [np.interp(t, fine, each) for each in (np.cumsum(velocity) * 0.05, velocity, heading)]


def drift(rng, count, sigma, kept):
    noise = rng.normal(0, sigma, count)
    noise[1:] *= math.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], noise)


def receiver(name, seconds=200, hz=5, fault=sound, rise=sound, antenna=0, lag_s=0.0, velocity=False, sigma=1.0):
    rng, t = np.random.default_rng(list(name.encode())), np.arange(0.1 * len(name), seconds, 1 / hz)
    place, speed, heading = weaving(t - lag_s)
    north, east, up = (drift(rng, len(t), sigma * k, math.exp(-1 / hz / 60)) for k in (1, 1, 2))
    place = place + antenna * np.exp(1j * np.radians(heading)) + north + 1j * east + fault(t)
    lat, lon, _ = pm.ned2geodetic(place.real, place.imag, 0, *ORIGIN)
    speed = speed + antenna * np.gradient(np.exp(1j * np.radians(heading)), t) + rng.normal(0, 0.1, len(t))
    velocities = [(v.real, v.imag) if velocity else (None, None) for v in speed.tolist()]
    rows = zip((START + t).tolist(), lat.tolist(), lon.tolist(), (700 + up + rise(t)).tolist(), velocities, strict=True)
    return [(t, name, Position(a, b, h, None, t, sigma, 2 * sigma, False, "", None, *v)) for t, a, b, h, v in rows]


def compass(name, seconds=200, hz=10, fault=sound, lag_s=0.0, deviation=0.0, instrument=""):
    rng, t = np.random.default_rng(list(name.encode())), np.arange(0.01 * len(name), seconds, 1 / hz)
    yaw = weaving(t - lag_s)[2]
    yaw = yaw + deviation * np.sin(np.radians(yaw + 40)) + drift(rng, len(t), 1, math.exp(-1 / hz / 20)) + fault(t)
    rows = zip((START + t).tolist(), (yaw % 360).tolist(), strict=True)
    return [(t, name, Attitude(yaw, 0.0, 0.0, t, instrument=instrument)) for t, yaw in rows]


class Run:
    """`seen` has, by the second, the antenna and the heading as a sighting would have got them."""

    def __init__(self, *streams, config=None, live=False, chunk=10**9):
        entries = sorted((entry for stream in streams for entry in stream), key=lambda entry: entry[0])
        aligner, self.seen = Aligner(config or Config()), {}
        self.sensors = aligner.sensors
        if live:
            parts = (aligner.put(time, source, [message]) for time, source, message in entries)
        else:
            parts = (aligner.ingest(entries[k : k + chunk]) for k in range(0, len(entries), chunk))
        for part in parts:
            for batch in part:
                for epoch in only(Epoch, batch):
                    self._look(epoch.platform.time)
        self.faults, self.jumps = self.sensors.faults(), list(self.sensors.positions.lasting_jumps)

    def _look(self, time):
        if (second := int(time - START)) not in self.seen:
            try:
                place = self.sensors.positions.at(time, Patience.EXTRAPOLATE)
            except fusion.results.Refusal:
                return
            self.seen[second] = time, place, self.sensors.attitudes.at(time, Patience.EXTRAPOLATE).heading

    def place(self, second):
        """Its error and its sigma."""
        time, place, _ = self.seen[second]
        north, east, _ = pm.ecef2ned(*place.ecef, *ORIGIN)
        return abs(complex(north, east) - weaving(np.array([time - START]))[0][0]), place.horizontal_m

    def heading(self, second):
        time, _, heading = self.seen[second]
        yaw = 2 * math.degrees(math.atan2(heading.rotation[3], heading.rotation[0]))
        return abs(math.remainder(yaw - weaving(np.array([time - START]))[2][0], 360)), math.degrees(heading.sigma_rad)


def test_an_hour_of_turns_wind_lag_deviation_and_far_antennas_raises_no_alarm(seconds=3600):
    run = Run(
        receiver("bow", seconds, hz=2, velocity=True, sigma=2.5),
        receiver("stern", seconds, hz=1, antenna=-60 + 8j, lag_s=0.6, velocity=True, sigma=2.5),
        compass("gyro", seconds, hz=5),
        compass("magnetic", seconds, hz=1, lag_s=1.0, deviation=4, fault=jump(2, 0)),
    )
    assert run.faults == run.jumps == []
    widened = [place.in_doubt or heading.in_doubt for _, place, heading in run.seen.values() if heading]
    assert len(widened) > 0.99 * seconds and np.mean(widened) < 0.05


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("wrong", ["a", "bb"])
def test_of_two_receivers_the_one_that_kept_its_course_is_used(wrong, live, caplog):
    streams = [receiver(name, fault=jump(60j * (name == wrong), 60, 120)) for name in ("a", "bb")]
    run = Run(*streams, live=live)
    [fault] = run.faults
    assert (fault.time, fault.until) == approx((START + 60, START + 120), abs=1)
    assert (fault.sensor, fault.unit, fault.size) == ("position", "m", approx(60, abs=6))
    assert re.match(rf"From 10:21:00 to 10:2\d:\d\d UTC the GPS '{wrong}' was wrong by up to 6\d m .*\w$", fault.text)
    assert [r.levelno for r in caplog.records if "GPS" in r.message] == [logging.WARNING]
    assert run.jumps == []
    for second in range(61, 180):
        error_m, sigma_m = run.place(second)
        assert error_m < 5 and sigma_m < 8, second


@pytest.mark.parametrize("live", [False, True])
def test_a_creep_between_two_receivers_is_covered_until_they_agree_again(live):
    run = Run(receiver("a", fault=creep(1.0, end=130)), receiver("bb", hz=1), live=live)
    [fault] = run.faults
    assert 60 < fault.time - START < 78 and fault.until == approx(START + 130, abs=2)
    assert "the GPS 'a' and the GPS 'bb'" in fault.text and "widened" in fault.text and run.jumps == []
    for second in range(75, 129):
        error_m, sigma_m = run.place(second)
        assert 0.6 * error_m < sigma_m < 2 * error_m
    assert run.place(50)[1] == run.place(150)[1] == 1.0


@pytest.mark.parametrize("third", [receiver("ccc"), None], ids=["a third receiver", "its own velocity"])
def test_one_more_witness_tells_which_receiver_creeps(third):
    run = Run(receiver("a", fault=creep(1.0), velocity=not third), receiver("bb"), third or [])
    [fault] = run.faults
    assert "the GPS 'a' has been wrong" in fault.text and fault.until is None
    assert run.place(150)[0] < 4 and run.place(150)[1] == 1.0


def test_a_creep_that_keeps_the_antennas_distance_is_seen_by_the_heading():
    def around(t):
        return 40 * np.exp(1j * np.radians(weaving(t)[2])) * (np.exp(1j * creep(0.03, most_s=50)(t)) - 1)

    streams = receiver("a"), receiver("bb", antenna=40, fault=around)
    assert Run(*streams).faults == []
    assert [fault.size for fault in Run(*streams, compass("c")).faults] == [approx(55, abs=8)]


def test_receivers_that_are_further_apart_than_their_antennas_disagree_from_the_start():
    assert Run(receiver("a"), receiver("bb", antenna=50)).faults == []
    assert Run(receiver("a"), receiver("bb", fault=jump(300, 0))).place(100)[1] > 250
    known = Config(source={"bb": Source(url="-", antenna_m=(1.0, 0.0, 0.0))})
    assert len(Run(receiver("a"), receiver("bb", antenna=50), config=known).faults) == 1


def test_heights_are_compared_by_themselves():
    run = Run(receiver("a", rise=creep(1.0, most_s=50)), receiver("bb"))
    assert [(fault.sensor, fault.size) for fault in run.faults] == [("height", approx(50, abs=10))]
    assert run.seen[150][1].vertical_m > 40 and run.seen[150][1].horizontal_m == 1.0


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("second", [False, True])
@pytest.mark.parametrize("velocity", [False, True])
def test_a_jump_that_no_other_receiver_contradicts_is_handed_on_once_and_not_named(velocity, second, live):
    fault = jump(80, 60, 120)
    other = receiver("bb", hz=2, fault=fault, velocity=velocity) if second else []
    run = Run(receiver("a", fault=fault, velocity=velocity), other, live=live)
    assert run.faults == []
    assert [(each.time - START, each.ned_m[0]) for each in run.jumps] == [
        approx((60, 80), abs=2),
        approx((120, -80), abs=2),
    ]


def test_a_jump_at_one_hertz_is_not_taken_for_a_wild_sample():
    run = Run(receiver("a", hz=1, fault=jump(45, 70)))
    assert [each.ned_m[0] for each in run.jumps] == [approx(45, abs=3)] and run.sensors.positions.jumps == 0


def test_blame_outlasts_the_drift_of_the_velocity():
    run = Run(receiver("a", 900, hz=1, fault=creep(1.0, most_s=50), velocity=True), receiver("bb", 900, hz=1))
    assert run.place(850)[0] < 5 and run.place(850)[1] == 1.0


def test_a_receiver_that_is_first_to_come_back_is_not_blamed():
    run = Run(receiver("a", fault=jump(80, 60, 120)), receiver("bb", fault=jump(80, 60)))
    assert run.place(150)[1] > 70


def test_a_blamed_receiver_serves_with_a_wide_error_when_the_sound_one_falls_silent():
    error_m, sigma_m = Run(receiver("a", fault=jump(60)), receiver("bb", 100)).place(150)
    assert error_m == approx(60, abs=4) and sigma_m > 55


@pytest.mark.parametrize("live", [False, True])
def test_a_lone_receiver_that_creeps_from_its_velocity_is_covered_until_it_jumps_back(live):
    run = Run(receiver("a", 260, fault=creep(1j, 100, end=180), velocity=True), live=live)
    [fault] = run.faults
    assert "its own velocity" in fault.text and fault.size == approx(80, abs=12) and run.jumps == []
    assert 100 < fault.time - START < 135 and fault.until == approx(START + 180, abs=2)
    assert run.place(170)[1] > 55 and run.place(200)[1] == 1.0


def test_a_velocity_that_is_always_zero_is_no_witness():
    filled = [(time, name, replace(each, north_mps=0.0, east_mps=0.0)) for time, name, each in receiver("a")]
    assert Run(filled).faults == []


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("wrong", ["x", "yy"])
def test_of_two_compasses_the_one_that_did_not_jump_is_used(wrong, live):
    run = Run(receiver("a"), *(compass(n, fault=jump(25 * (n == wrong), 70, 130)) for n in ("x", "yy")), live=live)
    [fault] = run.faults
    assert (fault.sensor, fault.unit, fault.size) == ("heading", "deg", approx(25, abs=5))
    assert f"the compass '{wrong}' was wrong" in fault.text and fault.until == approx(START + 130, abs=2)
    assert all(run.heading(second)[0] < 4 and run.heading(second)[1] < 7 for second in range(71, 180))


def test_two_sentences_of_one_source_do_not_outvote_another_compass():
    twins = [compass("x", fault=creep(0.5, most_s=50), instrument=name) for name in ("HDT", "PSXN")]
    assert Run(receiver("a"), *twins, compass("yy")).heading(140) == approx((25, 28), abs=6)
    outvoted = Run(receiver("a"), *twins, compass("yy"), compass("zzz"))
    assert outvoted.heading(140) == approx((0, 1), abs=3)
    assert len(outvoted.faults) == 1 and re.search(r"compass 'x' \(\w+\) has been wrong", outvoted.faults[0].text)


def test_a_compass_that_sticks_does_not_get_the_one_that_turns_blamed():
    frozen = next(m.yaw_deg for t, _, m in compass("x") if t > START + 120)
    stuck = [(t, n, replace(m, yaw_deg=frozen) if t > START + 120 else m) for t, n, m in compass("x")]
    error_deg, sigma_deg = Run(receiver("a"), stuck, compass("yy")).heading(170)
    assert 150 < error_deg < 1.1 * sigma_deg


def test_without_the_adjustment_a_fault_is_named_and_errors_stay_as_stated():
    streams = receiver("a", fault=creep(1.0)), receiver("bb"), compass("x", fault=creep(0.5)), compass("yy")
    run = Run(*streams, config=Config(adjustment=Adjustment(enabled=False)))
    assert {fault.sensor for fault in run.faults if "as stated" in fault.text} == {"position", "heading"}
    assert (run.place(150)[1], run.heading(150)[1]) == approx((1.0, 1.0))


def test_how_a_log_is_cut_changes_nothing():
    streams = (
        receiver("a", fault=creep(1.0, end=130)),
        receiver("bb", hz=1),
        compass("x", fault=jump(20)),
        compass("yy"),
    )
    whole, cut = Run(*streams), Run(*streams, chunk=7)
    assert len(whole.faults) == 2 and whole.faults == cut.faults
    assert all(whole.seen[second] == cut.seen[second] for second in range(1, 180))


def test_comparing_goes_on_after_the_clock_steps_back():
    streams = receiver("a", 300, fault=creep(1.0, 200)), receiver("bb", 300)
    aligner = Aligner(Config())
    for time, name, message in sorted(streams[0] + streams[1], key=lambda entry: entry[0]):
        list(aligner.put(time, name, [replace(message, time=time - 3600 * (time > START + 100))]))
    assert [fault.time - START + 3600 for fault in aligner.sensors.faults()] == [approx(208, abs=8)]


def test_the_list_of_faults_is_bounded_and_can_be_muted(caplog):
    aligner = Aligner(Config())
    aligner.sensors.mute()
    streams = receiver("a", 900, hz=2, fault=lambda t: 60.0 * (t % 20 > 14)) + receiver("bb", 900, hz=2)
    list(aligner.ingest(sorted(streams, key=lambda entry: entry[0])))
    faults = aligner.sensors.faults()
    assert len(faults) == MAX_FAULTS and faults[-1].time > START + 860 and not caplog.records


def shifted(message, offset):
    lat, lon, _ = pm.ned2geodetic(offset.real, offset.imag, 0, message.lat_deg, message.lon_deg, 0)
    return replace(message, lat_deg=float(lat), lon_deg=float(lon))


def inside_ce90(kind, wrong, seed, unstated=False, **changes):
    """For fixes, tracks and finds, each time one is published after the fault is named.

    A new object comes into view every 30 s."""
    objects = [moving(12 * 30 * k + 150, 150 + 40 * (k % 2)) for k in range(8)]
    usual = dict(seconds=240, path=straight(height=100), objects=objects, noisy=True, correlation_s=60.0, seed=seed)
    usual |= dict(aim=lambda t: objects[0](t) * [0, 1, 1] + np.outer(t // 30 * 360 + 150, [1, 0, 0]))
    changes = usual | dict(frame_hz=2, attitude_hz=10, fov_deg=(50, 29), reach_m=(0, 350)) | changes
    scene, twin = Scene(**changes), Scene(**changes | dict(seed=seed + 100))
    sources = {name: {"url": "-", "protocol": "json"} for name in ("gps", "gps2", "ans", "ans2", "eoir")}
    table = {key: value for key, value in scene.config().items() if "." not in key}
    table |= {"source": sources, "camera": {"eoir": scene.config()["camera.eoir"]}}
    table["errors"] |= {} if scene.constant is None else {"constant": scene.constant}
    table["errors"] = {} if unstated else table["errors"]
    engine, entries = fusion.Engine(msgspec.convert(table, Config)), []
    for suffix, each in (("", scene), ("2", twin)):
        decoders = {"gps": make_decoder("nmea"), "ans": make_decoder("json"), "eoir": make_decoder("json")}
        for _, source, text in each.events:
            for m in decoders[source].feed(text.encode()) if source + suffix in sources else ():
                if source + suffix == wrong:
                    size = kind(m.time - START)
                    m = (
                        shifted(m, cmath.rect(size, seed))
                        if source == "gps"
                        else replace(m, yaw_deg=(m.yaw_deg + size) % 360)
                    )
                entries.append((m.time, source + suffix, m))
    steps = [*engine.ingesting(sorted(entries, key=lambda entry: entry[0])), *engine.closing()]
    results, inside, count = [result for step in steps for result in step.results], Counter(), Counter()
    [named] = [fault.time for fault in engine.sensors.faults()]
    truth = np.array([each(np.zeros(1))[0] for each in scene.objects])
    for name, messages in ((k.__name__, only(k, results)) for k in (fusion.Fix, fusion.Track, fusion.Find)):
        for m in (m for m in messages if m.time > named):
            north, east, _ = pm.geodetic2ned(m.lat_deg, m.lon_deg, m.hae_m, *ORIGIN)
            inside[name] += np.hypot(truth[:, 0] - north, truth[:, 1] - east).min() <= m.ce90_m
            count[name] += 1
    return inside, count


@pytest.mark.parametrize(
    ("wrong", "changes"),
    [(wrong, {"unstated": unstated}) for wrong in ("gps", "gps2", "ans", "ans2") for unstated in (False, True)]
    + [("gps", {"constant": {}, "correlation_s": 0.0}), ("gps", {"constant": {}}), ("ans", {"constant": {}})],
)
@pytest.mark.slow
def test_fixes_tracks_and_finds_keep_their_bounds_whichever_was_wrong(wrong, changes):
    inside, count = inside_ce90(creep(1.0 if "gps" in wrong else 0.5, most_s=50), wrong, 1, **changes)
    assert all(inside[kind] >= 0.8 * count[kind] > 10 for kind in ("Fix", "Track", "Find")), (inside, count)


def read_log(path):
    replay, entries = Replay(make_plan([path], None, None), quiet=True), []
    replay.tap = entries.extend
    try:
        list(replay.batches())
    except UnreadableLog:
        return [], []
    return entries, replay.engine.sensors.faults()


@pytest.mark.slow
def test_real_logs_raise_no_alarm(outside):
    """The one exception is a plotter whose clock steps back 13 s, so that it gives two places for one instant."""
    logs = [outside / "ship", outside / "mavlink/flight.tlog", outside / "dji/airdata.csv", *outside.glob("gpsd/*.log")]
    read = {log.name: read_log(log) for log in logs}
    assert [name for name, (_, faults) in read.items() if faults] == ["humminbird-M37.log"]
    assert sum(any(getattr(m, "north_mps", None) for _, _, m in entries) for entries, _ in read.values()) > 25


@pytest.mark.parametrize(
    ("log", "source", "kind", "fault", "words"),
    [
        ("ship", "s330.log", Position, jump(40, 200), "the GPS 's330.log' has been wrong"),
        ("ship", "seap.log", Position, creep(0.5j, 200), "the GPS 'seap.log' has been wrong"),
        ("ship", "gyr1.log", Attitude, jump(10, 200), "the compass 'gyr1.log' has been wrong"),
        ("ship", "s330.log", Attitude, creep(0.2, 200), "the compass 's330.log' ("),
        ("mavlink/flight.tlog", "flight.tlog", Position, creep(2.0, 800), "its own velocity"),
        ("dji/airdata.csv", "airdata.csv", Position, creep(1.0, 60), "its own velocity"),
        ("gpsd/bundg_zeus_9.log", "bundg_zeus_9.log", Position, creep(0.5, 40), "its own velocity"),
    ],
)
@pytest.mark.slow
def test_a_fault_put_into_a_real_log_is_named(outside, log, source, kind, fault, words):
    entries, _ = read_log(outside / log)
    start = next(time for time, _, message in entries if type(message) is Position)

    def spoiled(time, message):
        size = fault(time - start)
        if kind is Position:
            return shifted(message, complex(size))
        return replace(message, yaw_deg=(message.yaw_deg + size) % 360)

    run = Run([(t, name, spoiled(t, m) if name == source and type(m) is kind else m) for t, name, m in entries])
    [named] = run.faults
    assert words in named.text and fault(named.time + 1 - start) and not fault(named.time - 60 - start)
    assert run.jumps == []
