"""A photo's SIFT features, and those that two photos share."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from drivers.extras import require
from fusion.adjustment.block import Matches
from fusion.geodesy.evaluate import Array

_PIXELS, _MOST_FEATURES = 640 * 480, 1500  # SIFT then takes a third of the time that a photo may have
_AROUND_PX, _SMOOTH = (41, 41), 0.3  # where the contrast is under this share of the usual, it is mostly noise
_CONTRAST = 0.04  # Lowe's
_RATIO = 0.8  # Lowe's, of the nearest descriptor's distance to the next
_EPIPOLAR_PX = 1.5  # the lens's distortion is not yet known
_LEAST_MATCHES = 16  # any seven fit a fundamental matrix, and a few more do by chance


class Features(NamedTuple):
    """`places` are shares of the stored image's width and height, and `size_px` is the size that was searched."""

    places: Array
    descriptors: Any
    size_px: tuple[int, int]


def searched_size(size_px: tuple[int, int]) -> tuple[int, int]:
    scale = min(math.sqrt(_PIXELS / math.prod(size_px)), 1.0)
    return max(round(size_px[0] * scale), 1), max(round(size_px[1] * scale), 1)


def features_of(path: Path, size_px: tuple[int, int]) -> Features:
    """Raises ValueError."""
    cv2, size = require("cv2", "vision"), searched_size(size_px)
    grey, covered = _grey(path, size_px)
    sift = cv2.SIFT_create(_MOST_FEATURES, contrastThreshold=_CONTRAST, enable_precise_upscale=True)
    points, descriptors = sift.detectAndCompute(_evened(cv2.resize(grey, size, interpolation=cv2.INTER_AREA)), None)
    if not points:
        return Features(np.zeros((0, 2)), np.zeros((0, 128), np.uint8), size)
    places = (cv2.KeyPoint_convert(points).astype(float) + 0.5) / size * covered
    return Features(places, descriptors.astype(np.uint8), size)


def _evened(grey: Any) -> Any:
    """With much the same contrast everywhere, or a tree's leaves would leave no features for the field beside it."""
    cv2 = require("cv2", "vision")
    detail = grey - cv2.blur(cv2.blur(grey, _AROUND_PX), _AROUND_PX)
    contrast = cv2.blur(cv2.blur(np.abs(detail), _AROUND_PX), _AROUND_PX)
    return (128 + 40 * detail / (contrast + _SMOOTH * contrast.mean() + 1e-9)).clip(0, 255).astype(np.uint8)


def _grey(path: Path, size_px: tuple[int, int]) -> tuple[Any, Array]:
    """With the share of the image that it covers. A JPEG is decoded at down to an eighth, and in whole pixels."""
    cv2 = require("cv2", "vision")
    try:
        data = np.fromfile(path, np.uint8)
        most = size_px[0] / searched_size(size_px)[0] if data[:2].tobytes() == b"\xff\xd8" else 1
        shrink = next(factor for factor in (8, 4, 2, 1) if factor <= most)
        flags = getattr(cv2, f"IMREAD_REDUCED_GRAYSCALE_{shrink}", cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH)
        grey = cv2.imdecode(data, flags | cv2.IMREAD_IGNORE_ORIENTATION)
    except (OSError, cv2.error):
        grey = None
    if grey is None or np.abs(np.multiply(grey.shape[::-1], shrink) - size_px).max() >= shrink:
        raise ValueError("its picture cannot be decoded")
    return np.nan_to_num(grey.astype(np.float32)), np.multiply(grey.shape[::-1], shrink) / size_px


def match(one: Features, other: Features) -> Matches | None:
    """Those that are each other's nearest, by a clear margin, and that fit one epipolar geometry."""
    if min(len(one.places), len(other.places)) < _LEAST_MATCHES:
        return None
    cv2, alike = require("cv2", "vision"), _rooted(one) @ _rooted(other).T
    rows, nearest = np.arange(len(alike)), alike.argmax(axis=1)
    best, mutual = alike[rows, nearest], alike[rows, nearest] >= alike.max(axis=0)[nearest]
    alike[rows, nearest] = -1.0
    rows = rows[mutual & (1 - best < _RATIO**2 * (1 - alike.max(axis=1)))]
    rows = rows[np.unique(one.places[rows], axis=0, return_index=True)[1]]  # a spot may have several orientations
    if len(rows) < _LEAST_MATCHES:
        return None
    places = np.stack([one.places[rows], other.places[nearest[rows]]])
    try:
        pixels = places[0] * one.size_px, places[1] * other.size_px
        fitting = cv2.findFundamentalMat(*pixels, cv2.USAC_DEFAULT, _EPIPOLAR_PX, 0.999, 2000)[1]
    except cv2.error:  # it asserts where all the places are degenerate
        return None
    if fitting is None or fitting.sum() < max(_LEAST_MATCHES, len(rows) / 4):
        return None
    matches: Matches = places[:, fitting.ravel() > 0].astype(np.float32)
    return matches


def _rooted(features: Features) -> Any:
    """Arandjelović and Zisserman's RootSIFT, whose products are cosines."""
    values = features.descriptors.astype(np.float32)
    return np.sqrt(values / (values.sum(axis=1, keepdims=True) + 1e-6))
