"""The calibration through a restart. benchmarks/restart.py has the figures."""

import logging

import msgspec
import numpy as np
import pytest
from pytest import approx

from tests.bench import Bench
from tests.flights import CONSTANT, POSTS, flight, inside, misses
from tests.restarts import again, between, learned_by, run
from tests.scenes import Scene

WEEK_S = 7 * 86_400


@pytest.fixture
def said(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("fusion"), "propagate", True)
    return lambda: [record.message for record in caplog.records if "is dropped" in record.message]


def corrections(learned, after_s=300, sections=None, **changes):
    """After a few positions, with nothing in view."""
    scene = again(0, after_s, seconds=2, reach_m=(0, 0.1), **changes)
    scene.events = [event for event in scene.events if '"observation"' not in event[2]]
    return run(scene, learned, **sections or {})[1].adjustment().corrections


def left(found, name):
    """The share of the prior's sigma."""
    return found[name].sigma / found[name].prior_sigma


def test_after_a_swap_the_first_fixes_are_twice_as_sharp(said):
    scene = again(0, seconds=30)
    kept, afresh = (misses(scene, run(scene, learned)[0]) for learned in (learned_by(0), None))
    assert np.median(kept[:, 2]) < 9 < 15 < np.median(afresh[:, 2])
    assert inside(kept) > 0.8
    assert not said()


def test_health_shows_it_before_anything_is_sighted():
    found, learned = corrections(learned_by(0)), learned_by(0)
    assert found["heading_deg"].value == approx(np.degrees(learned.mean[0]), rel=0.03)
    assert left(found, "heading_deg") < 0.5


@pytest.mark.parametrize(
    "changes",
    [
        {"after_s": WEEK_S},
        {"origin": (47.5, 11.4, 600.0)},
        {"sections": {"terrain": {"surface_hae_m": 580.0}}},
    ],
    ids=["a week later", "22 km away", "on other ground"],
)
def test_compass_and_height_go_back_to_their_priors_and_the_hardware_stays(changes):
    found = corrections(learned_by(0), **changes)
    for name in ("heading_deg", "height_m"):
        assert (found[name].value, left(found, name)) == approx((0, 1), abs=1e-3)
    assert left(found, "eoir.boresight_pitch_deg") < 0.5


def test_a_negative_age_is_not_a_short_one():
    found = corrections(learned_by(0), after_s=-60)
    assert left(found, "heading_deg") == approx(1)
    assert 0.9 < left(found, "eoir.time_s") < 1


@pytest.mark.parametrize("dated", [True, False])
def test_the_computers_date_does_not_age_it(dated):
    """A computer with no battery for its clock goes on from when it was switched off."""
    bench = Bench(errors={"constant": CONSTANT})
    carryover, learned = bench.engine.adjuster.carryover, learned_by(0)
    moment = msgspec.structs.replace(learned.moment, time=Scene.start - 60, lat_deg=47.0, lon_deg=11.0)
    bench.engine.recall(
        msgspec.structs.replace(learned, moment=moment, equipment=carryover._equipment, site=carryover._site)
    )
    for second in range(4):
        bench.position(second if dated else None, at=second)
    bench.wait(3)
    assert (left(bench.engine.adjustment().corrections, "heading_deg") < 0.5) == dated


def test_a_changed_config_drops_it_and_another_address_does_not(said):
    table = flight(0).config()
    elsewhere = {"mqtt": {"url": "mqtt://127.0.0.1:1"}, "source.gps": table["source.gps"] | {"url": "other.nmea"}}
    assert left(corrections(learned_by(0), sections=elsewhere), "heading_deg") < 0.5
    for section, change in {
        "camera.eoir": {"boresight_ypr_deg": (0, 0, 0)},
        "platform": {"heading_offset_deg": 1.0},
        "source.eoir": {"time_offset_s": 0.1},
        "errors": {"pixel_px": 3.0},
    }.items():
        found = corrections(learned_by(0), sections={section: table[section] | change})
        assert {(each.value, each.sigma / each.prior_sigma) for each in found.values()} == {(0, 1)}
        assert f"[{section}] changed" in said()[-1]
    assert len(said()) == 4


def test_a_bumped_camera_widens_the_bound_and_then_drops_it(said):
    scene = again(0, pitch_deg=2.0, seconds=70)
    results, engine = run(scene, learned_by(0))
    assert inside(between(misses(scene, results), 15, 70)) > 0.8
    assert ["boresight_pitch_deg" in text for text in said()] == [True]
    handed_on, afresh = engine.learned(), run(scene)[1].learned()
    assert (np.abs(np.subtract(handed_on.mean, afresh.mean)) < np.sqrt(np.diagonal(afresh.covariance))).all()


def test_what_is_in_doubt_is_not_handed_on():
    def leaving(post):
        return lambda t: post(t) + np.outer(np.maximum(t - 60, 0), (1.2, 0.7, 0))

    assert run(flight(0, seconds=20))[1].learned() is None
    engine = run(flight(0, objects=[*map(leaving, POSTS)], seconds=110))[1]
    assert engine.adjustment().doubt > 0
    assert np.sqrt(np.diagonal(engine.learned().covariance)) == approx(engine.learned().prior_sigmas)


@pytest.mark.slow
def test_a_blunder_is_mended_from_the_first_fix_and_still_named(said):
    learned = run(flight(0, actual={"height_m": 30.0}, seconds=200))[1].learned()
    for _ in range(2):
        scene = again(0, learned.moment.time - Scene.start + 150, actual={"height_m": 30.0}, seconds=70)
        results, engine = run(scene, learned)
        rows, learned = misses(scene, results), engine.learned()
        assert np.median(between(rows, 0, 10)[:, 1]) < 10
        assert inside(rows) > 0.8
        assert engine.adjustment().warnings[0].startswith("height_m needs a correction of +")
    assert not said()
    assert corrections(learned, WEEK_S)["height_m"].sigma == CONSTANT["height_m"]


def test_switched_off_it_takes_nothing_up():
    assert left(corrections(learned_by(0), sections={"adjustment": {"enabled": False}}), "heading_deg") == 1
