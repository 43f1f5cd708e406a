"""Tie points from photos and video. They need the extra `vision`, which is imported where it is used."""

import importlib.util

NOT_INSTALLED = (
    "the pictures were not looked at. Tying them together can make places several times closer, and finds wrong "
    'yaws: pip install ".[vision]"'
)


def is_installed() -> bool:
    return importlib.util.find_spec("cv2") is not None
