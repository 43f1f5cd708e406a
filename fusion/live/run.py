"""`fusion run`: the vehicle, with its video and its map if it has them."""

import contextlib
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from drivers.extras import MissingExtra
from fusion.live.vehicle import Live
from fusion.live.video import LiveVideo, may_have_video
from fusion.vision import NOT_INSTALLED, is_installed

if TYPE_CHECKING:
    from fusion.web.server import Site

log = logging.getLogger("fusion")


async def run_vehicle(live: Live, site: "Site | None", announce: Callable[[str], None]) -> None:
    """`announce` is told the map's address."""
    config, video = live.config, None
    tracks = config.uses_vision and is_installed()
    async with contextlib.AsyncExitStack() as stack:
        try:
            video = LiveVideo(live) if may_have_video(config) and (site or tracks) else None
        except MissingExtra as error:
            log.warning("the video is not read: %s", error)
        if site:
            from fusion.live.map import serving_map

            announce(await stack.enter_async_context(serving_map(live, site, video)))
        if video and tracks:
            from fusion.live.vision import LiveCorners

            try:
                stack.enter_context(LiveCorners(live, video).running())
            except MissingExtra as error:
                log.warning("the video's ground is not followed: %s", error)
        if video:
            stack.enter_context(video.running())
        await live.run()
    if config.uses_vision and not tracks and (config.video or (video and video.receiver.frames)):
        live.summary.vision.append(NOT_INSTALLED)
