"""A search as it stands: the last word on each find, and all the ground that was seen."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from fusion.results import Candidate, Find, Layer, Removed, Result, Searched

MAX_CANDIDATES = 100_000
"""More are counted, and are in JSON Lines and CSV."""

Ring = list[tuple[float, float]]
"""Longitudes and latitudes; closed."""


class Area(NamedTuple):
    """Seen at `resolution_m` a pixel or finer. Each polygon is its outer ring, anticlockwise, and then its holes."""

    resolution_m: float
    area_m2: float
    polygons: list[list[Ring]]


class FinalState:
    def __init__(self) -> None:
        self.candidates, self.candidate_count, self.assumed_ground = list[Candidate](), 0, False
        self._finds: dict[tuple[str, str], Find] = {}
        self._tiles: dict[tuple[str, str], dict[str, list[Layer]]] = {}
        """Each run's, as drives that are replayed in turn know nothing of each other."""

    def add(self, results: Iterable[Result]) -> None:
        for result in results:
            if isinstance(result, Find):
                self._finds[result.platform, result.find_id] = result
            elif isinstance(result, Candidate):
                self.candidates += [result] * (len(self.candidates) < MAX_CANDIDATES)
                self.candidate_count += 1
            elif isinstance(result, Searched):
                self.assumed_ground |= result.assumed_ground
                self._tiles.setdefault((result.platform, result.tile), {})[result.run_id] = result.layers
            elif isinstance(result, Removed):
                (self._finds if result.kind == "find" else self._tiles).pop((result.platform, result.key), None)

    def finds(self, dismissed: bool = False) -> list[Find]:
        wanted = (f for f in self._finds.values() if f.state != "merged" and (dismissed or f.verdict != "dismissed"))
        return sorted(wanted, key=lambda find: (find.platform, find.number))

    def area_m2(self) -> float:
        return sum(_area_m2(runs.values(), math.inf) for runs in self._tiles.values())

    def areas(self) -> list[Area]:
        """Coarsest first. Tiles end at the date line, so no polygon crosses it."""
        if not self._tiles:
            return []
        import shapely

        from fusion.search.outlines import decode

        tiles, seen, areas = (
            [layers for runs in self._tiles.values() for layers in runs.values()],
            shapely.Polygon(),
            [],
        )
        for resolution_m in sorted({layer.resolution_m for layers in tiles for layer in layers}):
            own = [decode(layer.polygons) for layers in tiles for layer in layers if layer.resolution_m == resolution_m]
            seen = shapely.union_all([seen, *own])
            sizes = (_area_m2(runs.values(), resolution_m) for runs in self._tiles.values())
            parts = [part for part in shapely.get_parts(shapely.orient_polygons(seen)) if part.area]
            areas.append(Area(resolution_m, sum(sizes), list(map(_rings, parts))))
        return areas[::-1]


def _area_m2(runs: Iterable[list[Layer]], resolution_m: float) -> float:
    """Of one tile, seen at that resolution or finer. Ground that several runs saw counts once."""
    seen = [fine for layers in runs if (fine := [each for each in layers if each.resolution_m <= resolution_m])]
    largest_m2 = max((layers[-1].area_m2 for layers in seen), default=0.0)
    if len(seen) < 2:
        return largest_m2
    import shapely

    from fusion.search.outlines import decode

    shapes = [shapely.union_all([decode(layer.polygons) for layer in layers]) for layers in seen]
    return largest_m2 * float(shapely.union_all(shapes).area / (max(shape.area for shape in shapes) or 1.0))


def _rings(polygon: Any) -> list[Ring]:
    return [[(round(x, 7), round(y, 7)) for x, y in ring.coords] for ring in (polygon.exterior, *polygon.interiors)]


def area_words(area_m2: float) -> str:
    return f"{area_m2 / 1e6:.2f} km²" if area_m2 >= 1e6 else f"{area_m2 / 1e4:.2f} ha"
