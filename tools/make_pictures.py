"""python -m tools.make_pictures: writes the simulated photos and video in replay_data, which the manual uses."""

from pathlib import Path

from tests.pictures.making import film, photo

folder = Path(__file__).parents[1] / "replay_data"
(folder / "photos").mkdir(exist_ok=True)
for number, (second, range_m) in enumerate(((0, 155.6), (20, 0), (40, 155.6)), 1):
    photo(folder / f"photos/DJI_000{number}_W.JPG", second, (320, 240), LRFStatus="Normal", LRFTargetDistance=range_m)
film(folder / "flight.ts", 2.0)
