"""A review's server, asked as its page asks it."""

import json
import urllib.request
from xml.etree import ElementTree

from tests.outputs.test_map import address
from tests.parts import command, until

GPX = "{http://www.topografix.com/GPX/1/1}"


class Review:
    def __init__(self, processes, *arguments, **environment):
        self.process = processes.fusion("review", *arguments, "--port", 0, "--no-browser", **environment)
        self.url = address(self.process)
        self.own = f"review/{self.link['token']}"
        until(lambda: not self.link["status"] and self.link["footprints"])

    @property
    def link(self):
        return self.ask("state/none/0")["link"]["review"]

    def fetch(self, path, wish=None):
        body, kind = wish and json.dumps(wish).encode(), {"Content-Type": "application/json"}
        return urllib.request.urlopen(urllib.request.Request(self.url + path, body, kind)).read()

    def ask(self, path, wish=None):
        return json.loads(self.fetch(path, wish) or "{}")

    def do(self, what, **wish):
        return self.ask(f"{self.own}/{what}", wish or None)

    def finds(self):
        return {find["callsign"]: find for find in self.ask("state/none/0")["search"].values() if find}

    def say(self, callsign, **words):
        find = self.finds()[callsign]
        self.ask("mark", {"platform": find["platform"], "find_id": find["find_id"], **words})

    def kill(self):
        self.process.kill()
        self.process.wait()


def waypoints(gpx):
    points = ElementTree.fromstring(gpx).iter(f"{GPX}wpt")
    return {p.findtext(f"{GPX}name"): f"{float(p.get('lat')):.6f}, {float(p.get('lon')):.6f}" for p in points}


def replayed(tmp_path, *paths, **options):
    command("replay", *paths, "--out", tmp_path / "replayed.gpx", **options)
    return waypoints((tmp_path / "replayed.gpx").read_bytes())
