"""MQTT topics."""

from fusion.results import Published, Track

ROOT = "fusion/v1"


def topic_of(message: Published) -> str:
    topic = f"{ROOT}/{message.platform}/{type(message).__name__.lower()}"
    return f"{topic}/{message.track_id}" if isinstance(message, Track) else topic
