"""Live, a pose is carried forward at the cost that its sensors have shown, and waits only for what can come."""

import math

import numpy as np
import pytest
from pytest import approx

import fusion
from fusion import Fix
from tests.bench import Bench, ned
from tests.trucks import RTK, answers_to, events_of, send, truck

AT_ONCE_S = 1e-4
FINE = {key: sigma / 5 for key, sigma in RTK.items()}
"""With sensors free of noise and so small a stated error, a fix's whole error is that of carrying its pose."""


def test_the_outside_truck_is_answered_at_once_for_a_few_centimetres(outside):
    folder = outside / "drives/truck"
    answers = answers_to(fusion.load_config(folder), events_of(folder))
    waited = [fix for fix in fusion.replay(folder) if isinstance(fix, Fix)]
    assert np.mean([at - fix.time < AT_ONCE_S for fix, at in answers]) > 0.95
    assert max(math.dist(ned(fix), ned(other)) for (fix, _), other in zip(answers, waited, strict=True)) < 0.1


@pytest.mark.parametrize(("gps_hz", "attitude_hz"), [(5, 50), (1, 20), (10, 400), (4, 33)])
def test_a_smooth_drive_is_answered_at_once_at_any_rates(gps_hz, attitude_hz):
    scene = truck(gps_hz, seconds=15, gps_hz=gps_hz, attitude_hz=attitude_hz)
    sent = send(scene)
    assert np.mean(sent.waits_s < AT_ONCE_S) > 0.85
    assert np.median([fix.ce90_m for fix in sent.fixes]) < 5.2  # a sample's own errors make 4.7
    assert sent.inside.all()


@pytest.mark.parametrize(
    "conditions",
    [
        {},
        {"delays_s": {"gps": 0.15, "ans": 0.08}},
        {"lost": lambda time, source, text: "observation" not in text and (time + len(source) / 3) % 2.7 < 0.15},
    ],
    ids=["on time", "late", "dropouts"],
)
@pytest.mark.parametrize(("gps_hz", "attitude_hz"), [(5, 50), (1, 10)])
def test_the_bound_holds_through_swerves_and_slews(gps_hz, attitude_hz, conditions):
    scene = truck(1, True, True, seconds=20, errors=FINE, gps_hz=gps_hz, attitude_hz=attitude_hz)
    sent = send(scene, **conditions, timing={"wait_s": 0})
    assert len(sent.fixes) > 150
    assert (sent.inside.mean(axis=0) > 0.9).all()


def test_the_bound_holds_before_anything_is_learned():
    runs = [send(truck(seed, seconds=2, errors=FINE), timing={"wait_s": 0}) for seed in range(10)]
    assert (np.concatenate([run.inside for run in runs]).mean(axis=0) > 0.9).all()


def test_white_noise_is_carried_forward_from_a_long_baseline():
    scene = truck(2, noisy=True, seconds=60)
    sent = send(scene, timing={"wait_s": 0})
    errors = scene.errors_of(sent.fixes)[1]
    assert (sent.inside.mean(axis=0) > 0.87).all()
    assert errors[:, 2].std() < 1.35 * scene.errors["vertical_m"]  # the last two samples' line gives 1.63


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"errors": RTK}, {"gps_hz": 1, "attitude_hz": 10}])
def test_noisy_fixes_that_go_at_once_are_honest(changes):
    scenes = (truck(seed, True, True, seconds=12, noisy=True, correlation_s=1.0, **changes) for seed in range(40))
    inside = np.concatenate([run.inside[run.waits_s < AT_ONCE_S] for run in map(send, scenes)])
    assert len(inside) > 1500
    assert (inside.mean(axis=0) > 0.88).all()


def weaving(bench, until_s, delay_s=0.0):
    """Exact angles at 50 Hz, and positions at 5 Hz that no line predicts."""
    for step in range(round(until_s * 50) + 1):
        if step % 10 == round(delay_s * 50):
            bench.position(step // 10 / 5, north=step // 10 * 2, east=step // 10 % 2, at=step / 50)
        bench.send("attitude", step / 50, yaw_deg=0, pitch_deg=0, roll_deg=0)
        bench.send("gimbal", step / 50, az_deg=0, el_deg=0, fov="wide")


@pytest.mark.parametrize(
    ("time", "delay_s", "waits"), [(4.1, 0.0, False), (4.16, 0.0, True), (4.16, 0.1, False), (4.26, 0.1, True)]
)
def test_only_a_sample_that_can_come_in_time_is_waited_for(time, delay_s, waits):
    bench = Bench(errors=RTK)
    weaving(bench, time, delay_s)
    bench.sight(time)
    assert len(bench.of(Fix)) == (not waits)
    assert bench.answers()[0].ce90_m > 1


def test_a_slew_brings_the_wait_back_and_is_then_forgotten():
    bench, waited = Bench(errors=RTK), []
    for step in range(300):
        bench.pose(step / 50, north=step / 5, az=step / 50 + max(step - 100, 0) / 5)
        bench.sight(step / 50 + 0.015)
        waited.append(bench.engine.waiting > 0 and len(bench.of(Fix)) <= step)
    assert not any(waited[25:101])
    assert waited[101]
    assert not any(waited[200:])


def test_samples_that_arrive_together_free_a_sighting_together():
    bench = Bench(errors=RTK)
    for step in range(106):
        if step == 105:
            bench.sight(2.095)
            assert not bench.of(Fix)
        if step % 10 == 0:
            bench.position(step / 50, north=step / 5)
        bench.send("attitude", step / 50, yaw_deg=step % 7, pitch_deg=0, roll_deg=0)
        bench.send("gimbal", step / 50, az_deg=step % 7, el_deg=0, fov="wide")
    assert len(bench.of(Fix)) == 1


@pytest.mark.parametrize("lasting", [False, True])
def test_a_gps_jump_is_not_learned_as_a_miss(lasting):
    bench = Bench(adjustment={"enabled": False})  # or a lasting jump is covered by the bounds
    for step in range(40):
        bench.pose(step / 5, north=2 * step + 300 * (step == 20 or (lasting and step > 20)))
        bench.sight(step / 5 + 0.1)
        bench.wait(0.06)
    bounds = [fix.ce90_m for fix in bench.of(Fix)]
    assert bounds[-15:] == approx([bounds[15]] * 15, rel=0.02)
