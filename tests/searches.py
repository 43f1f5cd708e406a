"""Searches in lanes, and what came of them."""

import numpy as np
import pymap3d as pm

from fusion import Find, Searched
from fusion.results import Removed
from tests.flights import flight
from tests.scenes import columns, only


def lanes(length=240.0, spacing=70.0, speed=12.0, height=100.0):
    def place(t):
        lane, along = np.divmod(speed * np.maximum(t, 0), length + np.pi * spacing / 2)
        turn = np.maximum(along - length, 0) / (spacing / 2)
        north = (1 - 2 * (lane % 2)) * (np.minimum(along, length) - length / 2 + spacing / 2 * np.sin(turn))
        return columns(t, north, spacing * (lane - 1 + (1 - np.cos(turn)) / 2), -height)

    def path(t):
        north, east, _ = (place(t + 0.5) - place(t - 0.5)).T
        return place(t), columns(t, np.degrees(np.arctan2(east, north)), 2 * np.sin(t), 2 * np.sin(0.8 * t + 1))

    return path


def search(seed, objects, **changes):
    """Three lanes with a fixed camera, no ids and no laser, by a drone that nobody has calibrated."""
    usual = dict(path=lanes(), seconds=85, gimbal="none", mount_ypr_deg=(0, -55, 0), fov_deg=(80, 50.5), aim=None)
    return flight(seed, **usual | dict(objects=objects, named=False, frame_hz=4, missed=0.1) | changes)


def last_words(results):
    return list({find.find_id: find for find in only(Find, results)}.values())


def finds_of(results):
    return [find for find in last_words(results) if find.state != "merged"]


def north_east(scene, things):
    return np.array([pm.geodetic2ned(m.lat_deg, m.lon_deg, m.hae_m, *scene.origin)[:2] for m in things])


def tiles_of(results):
    tiles = {}
    for result in only(Searched | Removed, results):
        if isinstance(result, Searched):
            tiles[result.tile] = result
        else:
            tiles.pop(result.key, None)
    return list(tiles.values())
