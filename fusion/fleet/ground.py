"""The ground that any vehicle has searched."""

import shapely

from fusion.results import Layer, Removed, Searched
from fusion.search.outlines import decode, encode, metres_per_degree

MAX_TILES = 20_000


class Ground:
    def __init__(self) -> None:
        self.left_out = 0
        self._tiles: dict[str, dict[str, Searched]] = {}
        self._changed: dict[str, None] = {}

    def put(self, tile: Searched) -> None:
        if tile.tile in self._tiles or len(self._tiles) < MAX_TILES:
            self._tiles.setdefault(tile.tile, {})[tile.platform], self._changed[tile.tile] = tile, None
        else:
            self.left_out += 1

    def remove(self, platform: str, tile: str) -> None:
        if self._tiles.get(tile, {}).pop(platform, None):
            self._changed[tile] = None

    def news(self, time: float, most: int) -> list[Searched | Removed]:
        news: list[Searched | Removed] = []
        for name in list(self._changed)[:most]:
            del self._changed[name]
            if not self._tiles[name]:
                del self._tiles[name]
                news.append(Removed(time=time, kind="searched", key=name))
                continue
            try:
                news.append(Searched(time=time, tile=name, layers=_merged(list(self._tiles[name].values()))))
            except (ValueError, shapely.GEOSException):
                self.left_out += 1
        return news


def _merged(tiles: list[Searched]) -> list[Layer]:
    if len(tiles) == 1:
        return tiles[0].layers
    layers, seen, everyones = [], shapely.Polygon(), [layer for tile in tiles for layer in tile.layers]
    for resolution_m in sorted({layer.resolution_m for layer in everyones}):
        own = shapely.union_all([decode(layer.polygons) for layer in everyones if layer.resolution_m == resolution_m])
        if not (seen := shapely.union(seen, own)).is_empty:
            area_m2 = seen.area * float(metres_per_degree(seen.centroid.y).prod())
            layers.append(Layer(resolution_m, round(area_m2, 1), encode(own)))
    return layers
