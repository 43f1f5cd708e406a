"""What a program hands to the engine and to `locate`."""

import json
import math

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fusion
from drivers import Attitude, ClockReading, Gimbal, Observation, Position, Range

NOW = 1_800_000_000.0
SOUND = [
    Position(46.55, 7.9, hae_m=1250.0, time=NOW),
    Attitude(90.0, 0.0, 0.0, NOW),
    Gimbal(10.0, -30.0, hfov_deg=30.0, time=NOW),
    Observation(1000.0, 500.0, range_m=800.0, time=NOW),
]
SIGHTING = dict(position=(46.55, 7.9, 1250), gimbal_deg=(100, -30), pixel=(1000, 500), hfov_deg=30, range_m=800)


def engine():
    source = {"program": {"url": "udp://127.0.0.1:1", "protocol": "json"}}
    return fusion.Engine(fusion.make_config(camera={"eo": {"size_px": np.array([1920, 1080])}}, source=source))


def put(*messages):
    running = engine()
    return running.put(NOW, *messages) + running.close()


def answer(*messages):
    (only,) = [each for each in put(*messages) if isinstance(each, fusion.Fix | fusion.Rejected)]
    return only


def changed(place, **values):
    return [msgspec.structs.replace(each, **values) if k == place else each for k, each in enumerate(SOUND)]


@pytest.mark.parametrize(
    ("place", "values", "reason", "words"),
    [
        (2, dict(az_deg=1000, el_deg=-3000), "no_gimbal", "az_deg is 1000"),
        (0, dict(lat_deg=math.nan, lon_deg=math.nan), "no_position", "lat_deg is nan"),
        (0, dict(lat_deg=0.0, lon_deg=0.0, hae_m=0.0), "no_position", "no fix"),
        (0, dict(lat_deg=np.float16(46.55)), "no_position", "float16"),
        (3, dict(time=int(NOW * 1e9)), "bad_message", "nanoseconds"),
        (3, dict(time=np.float32(NOW)), "bad_message", "float32"),
        (3, dict(range_m=math.inf), "bad_message", "range_m is inf"),
    ],
)
def test_a_wrong_value_is_named_and_places_nothing(place, values, reason, words, caplog):
    assert answer(*changed(place, **values)).reason == reason
    assert words in caplog.text


ODD = st.sampled_from([None, math.nan, math.inf, -1, 0, 0.5, 90, 9000, 1e18, "12", "x", True, [1, 2], NOW])


@settings(max_examples=120)
@given(st.integers(0, 3), st.data(), ODD)
def test_any_value_in_any_field_is_treated_as_the_json_protocol_treats_it(place, data, value):
    messages = changed(place, **{data.draw(st.sampled_from(SOUND[place].__struct_fields__)): value})
    lines = [json.dumps(msgspec.structs.asdict(each) | {"type": type(each).__name__.lower()}) for each in messages]
    fed = engine()
    wanted = fed.feed(NOW, "program", "\n".join(lines).encode()) + fed.close()
    for results in (wanted, got := put(*messages)):
        for each in results:
            if isinstance(each, fusion.Rejected):
                each.detail = each.detail.rpartition(": ")[2]  # only text has a line
    assert got == wanted


def test_a_detectors_arrays_give_results_that_can_be_encoded():
    box = np.array([[990, 480, 1010, 520]], np.float32)
    seen = Observation(box_px=box, id=np.int64(7), label=np.str_("person"), confidence=np.array([0.5], np.float32))
    results = put(*SOUND[:3], msgspec.structs.replace(seen, time=np.float64(NOW), range_m=np.float32(800)))
    (fix,) = [each for each in json.loads(msgspec.json.encode(results)) if each["type"] == "fix"]
    assert (fix["id"], fix["label"], fix["confidence"]) == (7, "person", 0.5)
    assert fix["lat_deg"] == answer(*SOUND).lat_deg


@pytest.mark.parametrize("blank", [dict(confidence=-1), dict(id=math.nan), dict(label=math.nan)])
def test_a_detectors_placeholder_is_no_value_and_costs_no_find(blank):
    def results(way, **values):
        running, got = engine(), []
        for now in (NOW + step / 10 for step in range(6)):
            messages = [msgspec.structs.replace(each, time=now) for each in changed(3, **values)]
            text = "\n".join(json.dumps(msgspec.to_builtins(each)) for each in messages).encode()
            got += running.put(now, *messages) if way == "put" else running.feed(now, "program", text)
        return got + running.close()

    for way in ("put", "feed"):
        assert any(isinstance(each, fusion.Find) for each in results(way))
        assert results(way, **blank) == results(way)


def test_an_observation_needs_a_pixel_or_a_box_that_is_in_order():
    with pytest.raises(TypeError, match="y_px"):
        Observation(1.0)
    with pytest.raises(ValueError, match="box_px"):
        Observation(box_px=(100, 100, 20, 20))


def test_a_decoders_events_may_be_put_and_other_things_may_not():
    assert isinstance(answer(ClockReading(math.nan), ClockReading(NOW), *SOUND[:3], Range(800, NOW)), fusion.Fix)
    with pytest.raises(TypeError, match="dict is no message"):
        put({"type": "position"})


@pytest.mark.parametrize("wrong", [math.nan, int(NOW * 1e9)])
def test_an_arrival_that_is_not_in_seconds_is_refused_and_harms_nothing(wrong):
    running = engine()
    for call in (lambda: running.put(wrong, *SOUND), lambda: running.feed(wrong, "program", b"\n")):
        with pytest.raises(ValueError, match="arrival"):
            call()
    with pytest.raises(ValueError, match="now"):
        running.advance(wrong)
    assert running.put(np.float64(NOW), *SOUND) + running.close() == put(*SOUND)


def test_locate_takes_numpy_and_names_a_wrong_argument():
    arrays = {key: np.array(value) for key, value in SIGHTING.items()}
    fix = fusion.locate(**arrays, size_px=np.array([1920, 1080]), errors={"pixel_px": np.float32(2)})
    assert fix == fusion.locate(**SIGHTING, size_px=(1920, 1080))
    with pytest.raises(ValueError, match="az_deg is 10000"):
        fusion.locate(**SIGHTING | {"gimbal_deg": (10_000, -30)}, size_px=(1920, 1080))
