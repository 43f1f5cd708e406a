import pytest

from benchmarks.scoring import OUTSIDE
from tests.terrain.test_fixes import hills, share_inside, write

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("depression", [10, 45, 90])
@pytest.mark.parametrize("real", [False, True])
def test_nine_terrain_fixes_in_ten_are_inside_their_ce90(real, depression, tmp_path):
    model = OUTSIDE / "data/terrain/rome.tif" if real else write(tmp_path / "hills.tif", hills())
    if not model.exists():
        pytest.skip("the outside test data is not in ../shared/data")
    assert 0.85 <= share_inside(model, depression) <= 0.96
