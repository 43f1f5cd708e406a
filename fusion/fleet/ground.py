"""The ground that any vehicle has searched."""

import shapely

from fusion.results import FLEET, Layer, Removed, Searched
from fusion.search.document import Document
from fusion.search.outlines import decode, encode, metres_per_degree


class Ground:
    """`changed` names the tiles to be merged again, and `told` those that subscribers may have."""

    def __init__(self, document: Document) -> None:
        self.changed, self.told, self._document = dict[str, None](), set[str](), document

    def updates(self, time: float, search_id: str, most: float) -> list[Searched | Removed]:
        """Only a tile that several have searched counts towards the `most`."""
        updates: list[Searched | Removed] = []
        for name in list(self.changed):
            tiles = [tile for tile in self._document.tiles.get(name, {}).values() if tile.platform != FLEET]
            if (most := most - (len(tiles) > 1)) < 0:
                break
            del self.changed[name]
            try:
                if tiles:
                    updates.append(Searched(time=time, tile=name, layers=_merged(tiles), search_id=search_id))
                    self.told.add(name)
                elif name in self.told:
                    updates.append(Removed(time=time, kind="searched", key=name))
                    self.told.remove(name)
            except (ValueError, shapely.GEOSException):
                self._document.left_out += 1
        return updates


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
