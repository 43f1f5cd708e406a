"""A search as it stands: the last word on each find, and all the ground that was seen."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from fusion.results import Find, Removed, Result, Searched

Ring = list[tuple[float, float]]
"""Longitudes and latitudes; closed."""


class Area(NamedTuple):
    """Seen at `resolution_m` a pixel or finer. Each polygon is its outer ring, anticlockwise, and then its holes."""

    resolution_m: float
    area_m2: float
    polygons: list[list[Ring]]


class Search:
    def __init__(self) -> None:
        self._finds: dict[tuple[str, str], Find] = {}
        self._tiles: dict[tuple[str, str], Searched] = {}

    def add(self, results: Iterable[Result]) -> None:
        for result in results:
            if isinstance(result, Find):
                self._finds[result.platform, result.find_id] = result
            elif isinstance(result, Searched):
                self._tiles[result.platform, result.tile] = result
            elif isinstance(result, Removed):
                (self._finds if result.kind == "find" else self._tiles).pop((result.platform, result.key), None)

    def finds(self, dismissed: bool = False) -> list[Find]:
        wanted = (f for f in self._finds.values() if f.state != "merged" and (dismissed or f.verdict != "dismissed"))
        return sorted(wanted, key=lambda find: (find.platform, find.number))

    def area_m2(self) -> float:
        return sum(tile.layers[-1].area_m2 for tile in self._tiles.values() if tile.layers)

    def areas(self) -> list[Area]:
        """Coarsest first. Tiles end at the date line, so no polygon crosses it."""
        if not self._tiles:
            return []
        import shapely

        from fusion.finds.outlines import decode

        tiles, seen, areas = [tile.layers for tile in self._tiles.values()], shapely.Polygon(), []
        for resolution_m in sorted({layer.resolution_m for layers in tiles for layer in layers}):
            own = [decode(layer.polygons) for layers in tiles for layer in layers if layer.resolution_m == resolution_m]
            seen = shapely.union_all([seen, *own])
            sizes = ([0.0, *(k.area_m2 for k in layers if k.resolution_m <= resolution_m)][-1] for layers in tiles)
            parts = [part for part in shapely.get_parts(shapely.orient_polygons(seen)) if part.area]
            areas.append(Area(resolution_m, sum(sizes), list(map(_rings, parts))))
        return areas[::-1]


def _rings(polygon: Any) -> list[Ring]:
    return [[(round(x, 7), round(y, 7)) for x, y in ring.coords] for ring in (polygon.exterior, *polygon.interiors)]


def area_words(area_m2: float) -> str:
    return f"{area_m2 / 1e6:.2f} km²" if area_m2 >= 1e6 else f"{area_m2 / 1e4:.2f} ha"
