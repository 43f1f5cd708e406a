"""The ground that has been seen, as polygons in a quadtree of tiles.

A tile is one message. It splits when its outlines grow too long for one, so the same bound serves a truck's verge and
an aircraft's county. Once there are as many tiles as allowed, outlines are made coarser instead.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import shapely

from fusion.results import Layer, Removed, Searched
from fusion.search.footprint import Shape
from fusion.search.outlines import decode, encode, metres_per_degree

ROOT_DEG = 0.25
MAX_VERTICES = 300
"""In one tile. That is a message of about 2 kB."""
_DEEPEST = 10  # tiles of 27 m
_TOLERANCE_PX = 3.0  # outlines may be off by this many of their layer's pixels, far less than the pose's error

Layers = dict[float, Shape]
"""By resolution, in longitude and latitude."""
Bounds = tuple[float, float, float, float]
"""West, south, east and north."""


class Tile(NamedTuple):
    """Counted from 180° W and the south pole, in steps of ROOT_DEG halved `level` times."""

    level: int
    x: int
    y: int

    @classmethod
    def named(cls, name: str) -> "Tile":
        if not re.fullmatch(r"\d{1,2}-\d{1,8}-\d{1,8}", name):
            raise ValueError(f"{name[:40]!r} names no tile")
        return cls(*map(int, name.split("-")))

    @property
    def name(self) -> str:
        return f"{self.level}-{self.x}-{self.y}"

    @property
    def bounds(self) -> Bounds:
        side = ROOT_DEG / 2**self.level
        return self.x * side - 180, self.y * side - 90, (self.x + 1) * side - 180, (self.y + 1) * side - 90

    def quarters(self) -> list["Tile"]:
        return [Tile(self.level + 1, 2 * self.x + i, 2 * self.y + j) for i in (0, 1) for j in (0, 1)]


class SearchedGround:
    def __init__(self, limit: int) -> None:
        self.dropped: Counter[str] = Counter()
        self._limit = limit
        self._tiles: dict[Tile, Layers] = {}
        """The one that changed longest ago is first."""
        self._split: set[Tile] = set()
        self._changed: dict[Tile, None] = {}
        self._told: set[Tile] = set()

    def add(self, layers: Layers) -> None:
        """Longitudes may pass ±180°."""
        west, south, east, north = shapely.total_bounds(list(layers.values())).tolist()
        columns = range(math.floor((west + 180) / ROOT_DEG), math.floor((east + 180) / ROOT_DEG) + 1)
        rows = range(math.floor((south + 90) / ROOT_DEG), math.floor((north + 90) / ROOT_DEG) + 1)
        for x, y in itertools.product(columns, rows):
            turns, x = divmod(x, round(360 / ROOT_DEG))
            moved = (
                {k: shapely.transform(v, lambda p, t=turns: p - (360 * t, 0)) for k, v in layers.items()}
                if turns
                else layers
            )
            for tile in list(self._leaves(Tile(0, x, y), (west - 360 * turns, south, east - 360 * turns, north))):
                self._add(tile, moved)

    def restore(self, message: Searched, cleared: bool) -> None:
        """From another copy, which is then told what has become of that tile."""
        tile = Tile.named(message.tile)
        above = {Tile(tile.level - up, tile.x >> up, tile.y >> up) for up in range(1, tile.level + 1)}
        self._told.add(tile)
        self._changed[tile] = None
        if cleared or not (layers := layers_of(message)):
            return
        if tile in self._split or any(each in self._tiles for each in (tile, *above)):
            self.add(layers)
        else:
            self._tiles[tile] = layers
            self._split |= above

    def clear(self) -> None:
        self._changed |= dict.fromkeys(self._tiles)
        self._tiles, self._split = {}, set()

    def everything(self, time: float) -> list[Searched]:
        return [self._message(tile, time) for tile in self._tiles]

    def updates(self, time: float) -> list[Searched | Removed]:
        """A tile's quarters come before its own removal, so the ground never seems unsearched."""
        changed, self._changed = self._changed, {}
        present = [tile for tile in changed if tile in self._tiles]
        gone = [tile for tile in changed if tile not in self._tiles and tile in self._told]
        self._told.update(present)
        self._told.difference_update(gone)
        removals = [Removed(time=time, kind="searched", key=tile.name) for tile in gone]
        return [*(self._message(tile, time) for tile in present), *removals]

    def _leaves(self, tile: Tile, bounds: Bounds) -> Iterator[Tile]:
        """Its undivided tiles that reach into these bounds."""
        west, south, east, north = tile.bounds
        if west < bounds[2] and south < bounds[3] and east > bounds[0] and north > bounds[1]:
            if tile in self._split:
                for quarter in tile.quarters():
                    yield from self._leaves(quarter, bounds)
            else:
                yield tile

    def _add(self, tile: Tile, layers: Layers) -> None:
        own, degree_m = dict(self._tiles.get(tile, {})), float(metres_per_degree(tile.bounds[1])[1])
        grown = False
        for resolution_m, part in sorted(_inside(tile, layers).items()):
            tolerance = _TOLERANCE_PX * resolution_m / degree_m
            if _is_new(part, [own[k] for k in sorted(own, reverse=True) if k <= resolution_m], tolerance):
                whole = own[resolution_m].union(part) if resolution_m in own else part
                own[resolution_m], grown = _simpler(whole, tolerance), True
        if grown:
            self._store(tile, own)

    def _store(self, tile: Tile, layers: Layers) -> None:
        self._tiles.pop(tile, None)
        self._changed[tile] = None
        if _vertices(layers) > MAX_VERTICES and tile.level < _DEEPEST and len(self._tiles) + 4 <= 0.9 * self._limit:
            self._split.add(tile)
            for quarter in tile.quarters():
                if parts := _inside(quarter, layers):
                    self._store(quarter, parts)
            return
        tolerance = ROOT_DEG / 2**tile.level / 2000
        self.dropped["searched_detail"] += _vertices(layers) > MAX_VERTICES
        while _vertices(layers) > MAX_VERTICES:  # shrunk first, so that coarseness never claims a gap as searched
            shrunk = {k: shape.buffer(-tolerance, join_style="mitre") for k, shape in layers.items()}
            layers, tolerance = {k: _simpler(v, tolerance) for k, v in shrunk.items()}, 2 * tolerance
        self._tiles[tile] = layers
        if len(self._tiles) > self._limit:
            del self._tiles[oldest := next(iter(self._tiles))]
            self._changed[oldest] = None
            self.dropped["searched_tiles_over_limit"] += 1

    def _message(self, tile: Tile, time: float) -> Searched:
        layers, seen = [], None
        for resolution_m, shape in sorted(self._tiles[tile].items()):
            if shape.area:
                seen = shape if seen is None else seen.union(shape)
                area_m2 = round(seen.area * float(metres_per_degree(seen.centroid.y).prod()), 1)
                layers.append(Layer(resolution_m, area_m2, encode(shape)))
        return Searched(time=time, tile=tile.name, layers=layers)


def layers_of(message: Searched) -> Layers:
    """Raises ValueError unless the message is sound."""
    tile, layers = Tile.named(message.tile), {layer.resolution_m: decode(layer.polygons) for layer in message.layers}
    box = shapely.box(*tile.bounds).buffer(1e-5)
    if tile.level > _DEEPEST or not all(k > 0 and (v.is_empty or box.contains(v)) for k, v in layers.items()):
        raise ValueError(f"the outlines are not those of tile {tile.name}")
    return layers


def _areas(shape: Shape) -> Shape:
    """Where shapes only touch, their intersection has lines too."""
    if not isinstance(shape, shapely.GeometryCollection):
        return shape
    return shapely.union_all([part for part in shape.geoms if part.area])


def _inside(tile: Tile, layers: Layers) -> Layers:
    parts = map(_areas, shapely.intersection(list(layers.values()), shapely.box(*tile.bounds)))
    return {k: part for k, part in zip(layers, parts, strict=True) if part.area}


def _is_new(shape: Shape, known: list[Shape], tolerance: float) -> bool:
    """Not just the slivers that simplifying left along an edge, which a hovering camera would add for ever."""
    for each in known:
        if (shape := shape.difference(each)).area < tolerance**2:
            return False
    return bool(shape.area > 0.5 * tolerance * shape.length) or not shape.buffer(-tolerance, quad_segs=1).is_empty


def _simpler(shape: Shape, tolerance: float) -> Shape:
    """Douglas and Peucker's, which also drops specks and pinholes."""
    simple = shapely.simplify(shape, tolerance, preserve_topology=False)
    return _areas(simple if simple.is_valid else shapely.make_valid(simple))


def _vertices(layers: Layers) -> int:
    return int(shapely.get_num_coordinates(list(layers.values())).sum())
