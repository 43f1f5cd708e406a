"""MQTT topics."""

from fusion.results import Lasting, Mark, Published, Removed, Track, leaf_of

ROOT, INDEX_ROOT = "fusion/v1", "fusion-index/v1"


def topic_of(message: Published) -> str:
    if isinstance(message, Lasting | Removed):
        return f"{ROOT}/{message.platform}/{leaf_of(message)}"
    topic = f"{ROOT}/{message.platform}/{type(message).__name__.lower()}"
    if isinstance(message, Mark):
        return f"{topic}/{message.find_id}"
    return f"{topic}/{message.track_id}" if isinstance(message, Track) else topic


def parts_of(topic: str) -> tuple[str, str, str]:
    """The platform, the kind of message, and the id if any."""
    platform, kind, key = [*topic.removeprefix(ROOT + "/").split("/", 2), "", ""][:3]
    return platform, kind, key
