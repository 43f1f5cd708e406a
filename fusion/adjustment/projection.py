"""The camera's model, for landmarks and tie points alike. Each function takes a row for each sighting."""

import numpy as np

from fusion.geodesy.evaluate import Array

_LEAST_DEPTH = 0.1  # of the range; a landmark that strays behind the camera gives a huge residual, not a division by 0
_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1).reshape(3, 9)


def skew(vectors: Array) -> Array:
    """The matrices that take the cross product with each."""
    matrices: Array = (vectors @ _CROSS).reshape(-1, 3, 3)
    return matrices


def rotations(vectors: Array) -> Array:
    """Rodrigues' formula, through sinc so that it holds at zero."""
    angles, crossed = np.sqrt(np.vecdot(vectors, vectors))[:, None, None] / np.pi, skew(vectors)
    matrices: Array = np.eye(3) + np.sinc(angles) * crossed + 0.5 * np.sinc(angles / 2) ** 2 * (crossed @ crossed)
    return matrices


def project(in_camera: Array, focal: Array, ranges: Array) -> Array:
    """The tangents right and down of the axis, and the range."""
    distances = np.sqrt(np.vecdot(in_camera, in_camera))
    depths = np.maximum(in_camera[:, 0], _LEAST_DEPTH * distances)
    return np.column_stack([in_camera[:, 1:] * focal / depths[:, None], distances / ranges])


def derivatives(in_camera: Array, focal: Array, ranges: Array) -> Array:
    """Of `project`, by the place in the camera's axes."""
    distances = np.sqrt(np.vecdot(in_camera, in_camera))
    depths = np.maximum(in_camera[:, 0], _LEAST_DEPTH * distances)
    rows = np.zeros((len(in_camera), 3, 3))
    rows[:, (0, 1), (1, 2)] = focal / depths[:, None]
    rows[:, :2, 0] = -in_camera[:, 1:] * focal / depths[:, None] ** 2
    rows[:, 2] = in_camera / (distances * ranges)[:, None]
    return rows
