"""Subtitles and Airdata's tables, whose gimbal and height are held against their other instruments."""

import math
import random
from fractions import Fraction

import av
import pytest
from pytest import approx

from drivers import Gimbal, Position, Problem, Settings
from drivers.decoders import cross_checks
from drivers.decoders.csv_rows import CsvDecoder
from drivers.decoders.srt import SrtDecoder
from drivers.pictures.subtitles import embedded_subtitles
from tests.bench import T0
from tests.pictures.making import film
from tests.scenes import only

PLACE = "[latitude: 47.000000] [longitude: 11.000000] [rel_alt: 80.0 abs_alt: 600.0]"
ANGLES = "[gb_yaw: 90.0 gb_pitch: -45.0 gb_roll: 0.0]"


def decoded(decoder, data):
    return decoder.feed(data if isinstance(data, bytes) else data.encode()) + decoder.flush()


def cues(*texts, date="2026-03-14 11:20:00"):
    return "".join(f"{n + 1}\n00:00:{n:02d},000 --> 00:00:59,000\n{date}\n{text}\n\n" for n, text in enumerate(texts))


def autel(heading=30.0, yaw=30.0, pitch=-45.0, place="W: 70.250000, S: 33.500000"):
    angles = f"F.PRY (1.0°, 2.0°, {heading}°), G.PRY ({pitch}°, 0.0°, {yaw}°)"
    return f"HOME(E: 1.500000, N: 2.500000)\nGPS({place}, 612.50m)\n{angles}"


def airdata(rows, settings=None):
    """Of the aircraft's heading and the gimbal's three angles, at 10 Hz."""
    text = "time(millisecond),datetime(utc),latitude,longitude,height_above_takeoff(feet),"
    text += "altitude_above_seaLevel(feet), compass_heading(degrees), pitch(degrees), roll(degrees),"
    text += "gimbal_heading(degrees),gimbal_pitch(degrees),gimbal_roll(degrees)\n"
    for n, (heading, yaw, pitch, roll) in enumerate(rows):
        text += f"{n}00,2026-03-14 12:00:{n // 10:02d},47,11,250,1000,{heading % 360},1,2,{yaw % 360},{pitch},{roll}\n"
    return decoded(CsvDecoder(settings), text)


def causes(events):
    return [each.cause for each in only(Problem, events) if "zone" not in each.cause]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("place", ["W: 70.250000, S: 33.500000", "W: -70.250000, S: -33.500000"])
def test_autels_subtitles(place, encoding):
    events = decoded(SrtDecoder(), cues(autel(place=place), autel(place=place)).encode(encoding))
    assert [(p.lat_deg, p.lon_deg, p.msl_m, p.barometric) for p in only(Position, events)] == [
        (-33.5, -70.25, 612.5, False)
    ] * 2
    assert ([(g.az_deg, g.el_deg, g.sigma_az_deg) for g in only(Gimbal, events)], causes(events)) == (
        [(30, -45, None)] * 2,
        [],
    )


def test_subtitles_whose_yaws_disagree():
    events = decoded(SrtDecoder(), cues(*[autel(yaw=54.0)] * 3, autel(yaw=-150.0)))
    assert [(g.az_deg, g.sigma_az_deg) for g in only(Gimbal, events)] == [(30, 16)] * 3
    assert causes(events) == [cross_checks.YAW_REPLACED, cross_checks.YAW_REFUSED]


def test_zeros_cost_their_own_instant_and_no_more():
    from_cues = decoded(SrtDecoder(), cues(*(autel(yaw, yaw, 0.0) for yaw in (-1.0, 0.0, 1.0))))
    for events in (from_cues, airdata([(yaw, yaw, 0, 0) for yaw in (-1, 0, 1)])):
        assert [g.az_deg % 360 for g in only(Gimbal, events)] == [359, 1]
        assert (causes(events), len(only(Position, events))) == ([cross_checks.ALL_ZEROS], 3)


@pytest.mark.parametrize("datum", [None, "msl"])
def test_a_barometric_height_is_doubted_whatever_its_datum(datum):
    settings = Settings(height_datum=datum)
    for events, above in ((decoded(SrtDecoder(settings), cues(PLACE)), 80), (airdata([(9, 9, 9, 0)], settings), 76.2)):
        [position] = only(Position, events)
        assert (position.barometric, position.above_takeoff_m, position.sigma_vertical_m) == (True, approx(above), 100)


def turning(offset, lag_s):
    """At rest, then a turn through north at 60° a second, and at rest again. With the gimbal's true yaw."""
    yaw = 300.0
    for n in range(90):
        heading = 300 + 6 * min(max(n - 20, 0), 30)
        yaw += (heading - yaw) * 0.1 / (0.1 + lag_s)
        yield (heading, yaw + offset, -30, 0), yaw


@pytest.mark.parametrize("offset", [0, -12, 40])
def test_a_lasting_offset_is_taken_out_and_a_lag_in_a_turn_is_not(offset):
    rows, truth = zip(*turning(offset, lag_s=0.3), strict=True)
    events = airdata(rows)
    for gimbal, yaw in zip(only(Gimbal, events), truth, strict=True):
        assert math.remainder(gimbal.az_deg - yaw, 360) == approx(0, abs=0.01)
        assert gimbal.sigma_az_deg == (approx(abs(offset) / 1.5, abs=0.01) if offset else None)
    assert causes(events) == [cross_checks.YAW_REPLACED] * bool(offset)


def test_a_gimbal_that_is_seen_to_pan_is_believed_and_one_that_leaps_drifts_or_sticks_is_not():
    events = airdata([(10, 10 + 2 * n, -30, 0) for n in range(60)])
    assert ((last := only(Gimbal, events)[-1]).az_deg, last.sigma_az_deg) == (128, None)
    assert causes(events)[-1] == cross_checks.PANNED
    leaps, drifts = [(10, 10 + 40 * (n > 5)) for n in range(20)], [(10, 10 + n / 10) for n in range(300)]
    sticks = [(10 + min(n, 20) * 2, 10) for n in range(90)]
    for rows in (leaps, drifts, sticks):
        last = only(Gimbal, airdata([(*row, -30, 0) for row in rows]))[-1]
        assert (last.az_deg, last.sigma_az_deg > 15) == (approx(rows[-1][0], abs=0.1), True)


def test_a_roll_of_half_a_turn_explains_a_reversed_yaw():
    events = airdata([(10, 190, -90, 180)] * 3 + [(10, 190, -90, 0)])
    assert [(g.az_deg, g.roll_deg, g.sigma_az_deg) for g in only(Gimbal, events)] == [(190, 180, None)] * 3
    assert causes(events) == [cross_checks.YAW_REFUSED]


def test_the_real_logs_offset_is_covered_in_every_row_and_the_real_subtitles_have_none(outside):
    events = decoded(CsvDecoder(), (outside / "dji/airdata.csv").read_bytes())
    sigmas = sorted(g.sigma_az_deg for g in only(Gimbal, events))
    assert (len(sigmas), sigmas[2745], causes(events)) == (5490, approx(8, abs=0.2), [cross_checks.YAW_REPLACED])
    events = decoded(SrtDecoder(), (outside / "dji/subtitles/p4_rtk.SRT").read_bytes())
    assert [g.sigma_az_deg for g in only(Gimbal, events)] == [None] * 55


@pytest.mark.parametrize(
    ("lenses", "focal_mm", "guessed"),
    [
        (["[focal_len: 116.00] [dzoom: 2.00] [dzoom_ratio: 20000, delta:0]"], 116, False),
        (["[focal_len : 240] [dzoom_ratio: 20000, delta:0]"], 48, False),
        (["[focal_len: 48.00] [dzoom_ratio: 2.00]"], 48, False),
        (["[focal_len: 40.00] [dzoom_ratio: 1.00]", "[focal_len: 120.00] [dzoom_ratio: 3.00]"], 120, False),
        (["[focal_len: 40.00] [dzoom_ratio: 1.00]", "[focal_len: 40.00] [dzoom_ratio: 3.00]"], 120, False),
        (["[focal_len: 40.00] [dzoom_ratio: 3.00]"], 120, True),
    ],
)
def test_digital_zoom_counts_once(lenses, focal_mm, guessed):
    events = decoded(SrtDecoder(), cues(*(f"{lens} {PLACE} {ANGLES}" for lens in lenses)))
    assert 17.3 / math.tan(math.radians(only(Gimbal, events)[-1].hfov_deg / 2)) == approx(focal_mm)
    assert ["digital zoom" in cause for cause in causes(events)] == [True] * guessed


@pytest.mark.parametrize("length", [1, 3])
def test_the_next_videos_subtitles_have_their_own_date_and_lens(length):
    first = cues(*[f"[focal_len: 24.00] {PLACE} {ANGLES}"] * length)
    events = decoded(SrtDecoder(), first + cues(autel(), autel(), date="2026-03-14 05:30:00"))
    assert [p.time - T0 for p in only(Position, events)] == [*range(length), 600, 601]
    assert [g.fov for g in only(Gimbal, events)] == [None] * length + ["unknown"] * 2


@pytest.mark.parametrize("text", [f"[focal_len: 24.00] {PLACE} {ANGLES}", autel()])
def test_subtitles_that_are_cut_anywhere_give_no_wrong_number(text):
    data = cues(text).encode()
    [place], [gimbal] = (only(kind, decoded(SrtDecoder(), data)) for kind in (Position, Gimbal))
    for end in range(len(data)):
        events = decoded(SrtDecoder(), data[:end])
        assert only(Gimbal, events) in ([], [gimbal])
        for each in only(Position, events):
            assert (each.lat_deg, each.lon_deg, each.msl_m or place.msl_m) == (
                place.lat_deg,
                place.lon_deg,
                place.msl_m,
            )


def test_decimal_commas_in_subtitles_are_refused():
    [problem] = decoded(SrtDecoder(), cues(PLACE.replace(".", ",")))
    assert (problem.kind, "comma" in problem.cause) == ("malformed", True)


def test_subtitles_that_an_editor_respelled():
    text = cues(f"{PLACE} {ANGLES}")
    assert decoded(SrtDecoder(), text.replace(": -", ":\xa0−")) == decoded(SrtDecoder(), text)


@pytest.mark.parametrize(("broken", "problems"), [("0:00:01.0 --> 00:00:59,000", 1), ("", 0)])
def test_a_cue_that_lost_its_time_does_not_overwrite_the_one_before(broken, problems):
    text = cues(PLACE + ANGLES, PLACE.replace("47.", "48.")).replace("00:00:01,000 --> 00:00:59,000", broken)
    events = decoded(SrtDecoder(), text)
    assert ([p.lat_deg for p in only(Position, events)], len(causes(events))) == ([47], problems)


def subtitled(path, texts):
    """Three frames, and a cue every half second."""
    with av.open(str(path), "w") as container:
        video = container.add_stream("libx264", 2)
        video.width = video.height = 16
        track = container.add_stream("mov_text")
        track.codec_context.subtitle_header = b"[Script Info]\n"
        track.time_base = Fraction(1, 1000)
        for n in range(3):
            frame = av.VideoFrame(16, 16, "yuv420p")
            frame.pts = n
            container.mux(video.encode(frame))
        container.mux(video.encode())
        for n, text in enumerate(map(str.encode, texts)):
            packet = av.Packet(len(text).to_bytes(2) + text + b"\0\0\0\x0astyl\0\0")
            packet.stream, packet.time_base, packet.duration = track, Fraction(1, 1000), 500
            packet.pts = packet.dts = 500 * n
            container.mux(packet)
    return path


def test_subtitles_inside_a_video(tmp_path):
    text = embedded_subtitles(subtitled(tmp_path / "a.mp4", ["one\ntwo°", "", "three"]))
    assert text.decode() == "1\n00:00:00,000 --> 00:00:00,500\none\ntwo°\n\n2\n00:00:01,000 --> 00:00:01,500\nthree\n\n"
    assert embedded_subtitles(film(tmp_path / "b.mp4", 0.1)) is None


def test_a_damaged_video_gives_its_subtitles_or_its_cause(tmp_path):
    whole, rng, outcomes = subtitled(tmp_path / "a.mp4", [PLACE] * 3).read_bytes(), random.Random(0), set()
    for _ in range(60):
        data = bytearray(whole[: rng.choice([None, rng.randrange(20, len(whole))])])
        for _ in range(rng.randrange(5)):
            data[rng.randrange(len(data))] = rng.randrange(256)
        (tmp_path / "b.mp4").write_bytes(data)
        try:
            outcomes.add(type(embedded_subtitles(tmp_path / "b.mp4")))
        except ValueError:
            outcomes.add(ValueError)
    assert outcomes >= {bytes, ValueError}


def table(times, **units):
    text = "time,lat_deg,lon_deg\n" + "".join(f"{time},47,11\n" for time in times)
    return decoded(CsvDecoder(Settings(units=units)), text)


@pytest.mark.parametrize(("step_s", "rows"), [(0.1, 80), (1, 3), (600, 4)])
def test_a_spreadsheets_day_numbers_are_refused_until_they_have_their_unit(step_s, rows):
    days = [f"{25_569 + (T0 + n * step_s) / 86_400:.10f}" for n in range(rows)]
    assert [(each.line, 'time = "days"' in each.cause) for each in table(days)] == [(n + 2, True) for n in range(rows)]
    assert [each.time - T0 for each in table(days, time="days")] == approx([n * step_s for n in range(rows)], abs=1e-5)
    assert len(only(Position, table(days, time="s"))) == rows


@pytest.mark.parametrize(("step_s", "rows"), [(0.0025, 80), (0.1, 3), (1, 3), (0, 1)])
def test_seconds_of_the_day_stay_seconds(step_s, rows):
    times = [round(46_000.5 + n * step_s, 4) for n in range(rows)]
    assert [each.time for each in table(times)] == times
