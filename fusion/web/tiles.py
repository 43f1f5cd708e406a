"""The map's optional background."""

import contextlib
import re
import sqlite3
from pathlib import Path
from typing import Any

from fusion.config import ConfigError


class Tiles:
    """An MBTiles file of pictures, which we serve, or a URL with {z}, {x} and {y}, which the browser asks."""

    def __init__(self, source: str) -> None:
        self.origin, self._path = "", None
        if found := re.fullmatch(r"(https?://[\w.{}:\[\]-]+)/.*\{z\}.*", source):
            self.origin = found[1].replace("{s}", "*")
            self.options: dict[str, object] = {"url": source, "maxNativeZoom": 19, "attribution": ""}
            return
        self._path = Path(source)
        try:
            metadata = dict(self._query("SELECT name, value FROM metadata"))
            ((lowest, highest),) = self._query("SELECT min(zoom_level), max(zoom_level) FROM tiles")
        except sqlite3.Error as error:
            raise ConfigError(
                f"--tiles {source} is neither an MBTiles file ({error}) nor a URL with {{z}}/{{x}}/{{y}}"
            ) from None
        if metadata.get("format") == "pbf":
            raise ConfigError(f"--tiles {source} holds vector tiles; the map needs PNG, JPEG or WebP ones")
        credit = re.sub("<[^>]*>", "", str(metadata.get("attribution", "")))
        self.options = {
            "url": "tiles/{z}/{x}/{y}",
            "minZoom": lowest or 0,
            "maxNativeZoom": highest or 0,
            "attribution": credit,
        }

    def read(self, zoom: int, x: int, y: int) -> bytes | None:
        """MBTiles counts rows from the south."""
        if self._path is None:
            return None
        query = "SELECT tile_data FROM tiles WHERE zoom_level = ? AND tile_column = ? AND tile_row = ?"
        return next((data for (data,) in self._query(query, zoom, x, 2**zoom - 1 - y)), None)

    def _query(self, query: str, *values: int) -> list[Any]:
        assert self._path
        with contextlib.closing(sqlite3.connect(f"{self._path.absolute().as_uri()}?mode=ro", uri=True)) as database:
            return database.execute(query, values).fetchall()
