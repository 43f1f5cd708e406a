"""JSON Schemas and an AsyncAPI document, generated from the message types."""

from importlib.metadata import version
from typing import Any, get_args

import msgspec

from drivers.messages import Message
from fusion.mqtt.topics import ROOT
from fusion.results import Published, Removed

PUBLISHED = {cls.__name__.lower(): cls for cls in get_args(Published) if cls is not Removed}
TYPES = {cls.__name__.lower(): cls for cls in (*get_args(Published), *get_args(Message))}
_KEYS = {"track": "track_id", "find": "find_id", "mark": "find_id", "searched": "tile"}
_RETAINED = ("status", "search", *_KEYS)
_AT_LEAST_ONCE = ("fix", *_RETAINED)


def json_schema(name: str) -> dict[str, Any]:
    """Draft 7, standing alone."""
    definitions = msgspec.json.schema(TYPES[name])["$defs"]
    schema = _plain(definitions[TYPES[name].__name__], definitions)
    if name in PUBLISHED and name != "mark":  # every field is always sent
        schema["required"] = list(schema["properties"])
    return {"$schema": "http://json-schema.org/draft-07/schema#", **schema}


def _plain(node: Any, definitions: dict[str, Any]) -> Any:
    """Write references out, and give tuples, whose items are all alike, in draft 7's form."""
    if isinstance(node, list):
        return [_plain(item, definitions) for item in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        node = definitions[node["$ref"].rpartition("/")[2]]
    if "prefixItems" in node:
        node = {key: value for key, value in node.items() if key != "prefixItems"} | {"items": node["prefixItems"][0]}
    return {key: _plain(value, definitions) for key, value in node.items()}


def asyncapi() -> dict[str, Any]:
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "EOIR Fusion",
            "version": version("eoir-fusion"),
            "description": "What a vehicle publishes on MQTT, and the marks that it hears.",
        },
        "defaultContentType": "application/json",
        "servers": {"vehicle": {"host": "localhost:1883", "protocol": "mqtt"}},
        "channels": {name: _channel(name) for name in PUBLISHED},
        "operations": {
            f"publish_{name}": {
                "action": "receive" if name == "mark" else "send",
                "channel": {"$ref": f"#/channels/{name}"},
                "bindings": {"mqtt": {"qos": int(name in _AT_LEAST_ONCE), "retain": name in _RETAINED}},
            }
            for name in PUBLISHED
        },
        "components": {"schemas": {name: json_schema(name) for name in PUBLISHED}},
    }


def _channel(name: str) -> dict[str, Any]:
    channel: dict[str, Any] = {
        "address": f"{ROOT}/{{platform}}/{name}",
        "parameters": {"platform": {"description": "The vehicle's id."}},
        "messages": {name: {"payload": {"$ref": f"#/components/schemas/{name}"}}},
    }
    if key := _KEYS.get(name):
        channel["address"] += f"/{{{key}}}"
        channel["parameters"][key] = {"description": f"The message's {key}."}
        channel["description"] = "An empty payload clears the retained message, as after a track's end."
    return channel
