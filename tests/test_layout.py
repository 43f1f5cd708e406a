import re

from tests.parts import ROOT


def test_the_engine_is_the_only_door_to_the_stages():
    """import-linter cannot see attributes."""
    through = re.compile(r"engine\.(aligner|locators|tracker|adjuster|finder|mapper|steps)\b")
    assert [path.name for path in (ROOT / "fusion").rglob("*.py") if through.search(path.read_text())] == []
