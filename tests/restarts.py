"""A vehicle that flies, is switched off, and flies again, through the events of a live run."""

import functools
import tomllib

import msgspec
import numpy as np

from fusion.config.files import config_from_table
from fusion.recording.session import CLOSE, RECALL, Event, Session
from tests.flights import GROUND, flight, misses
from tests.scenes import Scene, toml

FIRST_S, SWAP_S = 150, 300
BOOT_S = 1000.0
"""The computer's clock, which takes every start for the same moment of 1970."""


def config_of(scene, **sections):
    return config_from_table(tomllib.loads(toml(scene.config() | GROUND | sections)), "a test")


def run(scene, learned=None, **sections):
    """The results, and the engine as they leave it."""
    session, results = Session(config_of(scene, **sections), "run"), []
    events = [Event(int((time - scene.start + BOOT_S) * 1e9), name, text.encode()) for time, name, text in scene.events]
    if learned:
        session.apply(Event(events[0].arrival_ns, None, RECALL + msgspec.json.encode(learned)))
    for event in [*events, Event(events[-1].arrival_ns, None, CLOSE)]:
        results += session.apply(event)
    assert not session.restarts
    return results, session.engine


@functools.cache
def learned_by(seed):
    return run(flight(seed, seconds=FIRST_S))[1].learned()


def again(seed, after_s=SWAP_S, pitch_deg=0.0, yaw_deg=0.0, heading_deg=0.0, **changes):
    """The same equipment with other noise, and its boresight and compass changed by so much."""
    scene = flight(seed, start=Scene.start + FIRST_S + after_s, **changes)
    scene.seed += 1000
    if "actual" not in changes:
        scene.actual["boresight_deg"] += (yaw_deg, pitch_deg, 0.0)
        scene.actual["heading_deg"] += heading_deg
    return scene


def second_flights(seeds, carried=True, changed=lambda seed: {}, **changes):
    """The fixes' rows of `misses`, over many seeds."""
    scenes = {seed: again(seed, **changes | changed(seed)) for seed in seeds}
    return np.concatenate(
        [misses(scene, run(scene, learned_by(seed) if carried else None)[0]) for seed, scene in scenes.items()]
    )


def between(rows, from_s, to_s):
    return rows[(from_s <= rows[:, 0]) & (rows[:, 0] < to_s)]
