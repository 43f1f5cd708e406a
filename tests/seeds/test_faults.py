"""Twenty seeds of each fault at each size, on the outside flights."""

import numpy as np
import pytest

from benchmarks.faults import CURRENTS_MPS, SEEDS, SENSORS, SIZES, SOUND, fly, inside, outcome
from fusion import Find
from fusion.playback.plan import make_plan
from fusion.playback.replay import Replay
from tests.flights import GROUND
from tests.objects.test_finds import receding
from tests.scenes import only

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("outside")]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", SENSORS)
def test_a_fault_is_named_and_every_bound_holds(name, size):
    runs = [fly(name, seed, {"fault_size": size}) for seed in range(SEEDS)]
    found = outcome(name, runs)
    assert min(found.next_minute, found.later, found.finds) >= 0.8, found
    assert found.named >= 0.9, found
    if name.startswith("gps"):
        assert max(run.last[:, 1].max() for run in runs) < 5
    else:
        assert found.ce90_ratio < 2, found


@pytest.mark.parametrize("current_mps", CURRENTS_MPS)
def test_finds_on_a_river_are_inside_at_their_own_time(current_mps):
    assert (
        inside(np.concatenate([fly("river", seed, {"current_mps": current_mps}).last for seed in range(SEEDS)])) >= 0.8
    )


@pytest.mark.parametrize(("name", "changes", "seeds"), SOUND)
def test_ten_hours_of_sound_flights_raise_no_alarm(name, changes, seeds):
    assert [fault.text for seed in range(seeds) for _, fault in fly(name, seed, changes).told] == []


def test_real_drives_and_the_survey_raise_no_alarm(outside):
    folders = [*sorted(outside.glob("detections/kitti*/*-*")), outside / "survey/skydio"]
    assert len(folders) == 10
    for folder in folders:
        replay = Replay(make_plan([folder], None), quiet=True)
        assert any(list(replay.batches()))
        assert replay.summary.adjustment.faults == [], folder


@pytest.mark.parametrize(("ranged", "constant"), [(True, None), (False, {"heading_deg": 1.0})])
def test_a_poorer_view_never_widens_a_standing_finds_bound(ranged, constant, tmp_path):
    for seed in range(SEEDS):
        scene = receding(ranged, constant, noisy=True, seed=seed)
        finds = only(Find, scene.replay(tmp_path, scene.config() | GROUND))
        circled, *further = [find.ce90_m for find in finds if find.number == 1 and find.time - scene.start > 50]
        assert max(further) <= 1.02 * circled, seed
