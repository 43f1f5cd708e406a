"""The picture beside the map: what the page may ask of it, and what it answers."""

import base64
import io
from collections.abc import Iterable
from typing import Annotated, Any, Protocol

import msgspec

from fusion.geodesy import geodetic_to_ecef
from fusion.geodesy.algebra import sub
from fusion.geolocation.pose import Pose, pixel_of
from fusion.results import Find, Refusal

_SHOWN_PX, _MOST_DRAWN = 2048, 100

Share = Annotated[float, msgspec.Meta(ge=0, le=1)]


class Click(msgspec.Struct, forbid_unknown_fields=True):
    """`time` is that of the picture as it was shown, and the pixel is in shares of its width and height."""

    time: Annotated[float, msgspec.Meta(ge=0, le=1e10)]
    x: Share
    y: Share
    number: int | None = None
    label: Annotated[str, msgspec.Meta(max_length=80)] | None = None


class Picture(msgspec.Struct):
    """`finds` are each one's key and place, in shares of the image."""

    time: float
    name: str
    image: str
    finds: list[tuple[str, float, float]]
    number: int | None = None
    """In a replay, it tells apart the pictures of one instant."""
    size_px: tuple[int, int] | None = None
    """Of the original, where `Pane.whole` can give that."""


class Pane(Protocol):
    """Each raises ValueError with words for the page."""

    async def picture(self, time: float, step: int, finds: list[Find], shown: int | None = None) -> Picture:
        """The one that is `step` pictures on from that at a time. `shown` is the page's last. Live, the latest."""

    async def click(self, click: Click) -> None: ...

    def whole(self, number: int) -> bytes:
        """A JPEG with every pixel of that picture. It may block."""

    def crop(self, find: Find) -> bytes | None:
        """It may block."""


def jpeg_of(image: Any, most_px: int = _SHOWN_PX) -> bytes:
    small, data = image.copy(), io.BytesIO()
    small.thumbnail((most_px, most_px))
    small.save(data, "JPEG", quality=85)
    return data.getvalue()


def data_url(jpeg: bytes) -> str:
    return "data:image/jpeg;base64," + base64.b64encode(jpeg).decode()


def drawn(
    pose: Pose | None, finds: Iterable[Find], image_aspect: float | None = None
) -> list[tuple[str, float, float]]:
    try:
        lens = pose and pose.rig.lens(pose.zoom, image_aspect)
    except Refusal:
        return []
    spots = []
    for find in finds if pose and lens else ():
        assert pose and lens
        x_px, y_px = pixel_of(pose, lens, sub(geodetic_to_ecef(find.lat_deg, find.lon_deg, find.hae_m), pose.lens))
        if pose.rig.in_image(x_px, y_px):
            width, height = pose.rig.size_px
            spots.append(
                (f"{find.platform}/find/{find.find_id}", float(x_px + 0.5) / width, float(y_px + 0.5) / height)
            )
    return spots[-_MOST_DRAWN:]
