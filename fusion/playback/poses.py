"""The pose of any picture of a replay, once that has run."""

import sqlite3
from collections.abc import Sequence

import msgspec

from drivers.messages import Gimbal, Message, Observation, Position, Problem, Range, Ties
from drivers.pictures.owners import Owned
from drivers.pictures.photo import Photo
from fusion.alignment.intake import Entry
from fusion.alignment.waiting import Frame
from fusion.engine import Engine
from fusion.geolocation.pose import Pose
from fusion.playback.shelf import Shelf
from fusion.results import Rejected

_AROUND_S = 3.0

_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(Message).decode


class Poses:
    """The samples wait in a temporary database. `engines` are those of the shelf's plans. For one thread at a time."""

    def __init__(self, shelf: Shelf, engines: Sequence[Engine]) -> None:
        self.shelf, self.engines = shelf, engines
        self._db = sqlite3.connect("", check_same_thread=False)
        self._db.execute("CREATE TABLE samples (aircraft INTEGER, time REAL, source TEXT, holds INTEGER, payload BLOB)")
        self._db.execute("CREATE INDEX by_time ON samples (aircraft, holds, time)")

    def keep(self, entries: list[Entry]) -> None:
        """Of the latest engine."""
        samples = (entry for entry in entries if not isinstance(entry[2], Problem | Observation | Ties))
        rows = [(len(self.engines) - 1, t, s, type(m) is Gimbal, _encode(m)) for t, s, m in samples]
        self._db.executemany("INSERT INTO samples VALUES (?, ?, ?, ?, ?)", rows)

    def engine(self, owned: Owned) -> Engine:
        return self.engines[self.shelf.aircraft[owned.picture]]

    def frame(self, owned: Owned, sighting: Observation | Range) -> Frame | Rejected:
        """What a photo lacks is not borrowed from its neighbours."""
        time, picture = self.shelf.reel.time_of(owned), owned.picture
        if isinstance(picture, Photo) and not picture.angles_deg and not self.shelf.plan_of(picture).has_navigation:
            return Rejected(time=time, reason="no_gimbal", detail="; ".join(picture.lacks))
        source = "" if isinstance(picture, Photo) else picture.log or ""
        return self.engine(owned).frame_of((time, source, sighting), self._samples(owned))

    def raw(self, owned: Owned) -> Pose | None:
        frame = self.frame(owned, Range(0.0, self.shelf.reel.time_of(owned), owned.picture.camera))
        return frame.pose if isinstance(frame, Frame) else None

    def corrected(self, owned: Owned) -> Pose | None:
        return self.engine(owned).corrected(pose) if (pose := self.raw(owned)) else None

    def positions(self, owned: Owned) -> list[tuple[float, Position]]:
        """Those of a few seconds each way, in order."""
        return [(time, each) for time, _, each in self._samples(owned) if isinstance(each, Position)]

    def gimbal(self, owned: Owned) -> Gimbal | None:
        """The nearest angles that are from north and level, within a few seconds."""
        time = self.shelf.reel.time_of(owned)
        near = [(abs(at - time), m) for at, _, m in self._samples(owned) if type(m) is Gimbal and m.el_deg is not None]
        apart_s, nearest = min(near, key=lambda each: each[0], default=(0.0, None))
        return nearest if nearest and apart_s <= _AROUND_S and nearest.relative_to == "earth" else None

    def _samples(self, owned: Owned) -> list[Entry]:
        aircraft, time = self.shelf.aircraft[owned.picture], self.shelf.reel.time_of(owned)
        near = "SELECT * FROM samples WHERE aircraft = ? AND holds IN (0, 1) AND time BETWEEN ? AND ?"
        rows = self._db.execute(near, (aircraft, time - _AROUND_S, time + _AROUND_S)).fetchall()
        if not (
            isinstance(owned.picture, Photo) and owned.picture.angles_deg
        ):  # a zoom, or a mast's angles, may be older
            earlier = "SELECT * FROM samples WHERE aircraft = ? AND holds = 1 AND time < ? ORDER BY time DESC LIMIT 50"
            rows += self._db.execute(earlier, (aircraft, time - _AROUND_S)).fetchall()
        return [(at, name, _decode(payload)) for _, at, name, _, payload in rows]
