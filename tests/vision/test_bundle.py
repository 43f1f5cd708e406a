"""The reduced camera system, against SciPy's solution of the whole bundle."""

import numpy as np
from pytest import approx
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from fusion.adjustment.bundle import Bundle, Cameras, Corners, Scene

VIEWS, POINTS, SIGMA = 4, 30, 1e-3
PRIORS = np.append(np.tile([0.05] * 3 + [5e-4] * 5, VIEWS), 0.01)


def test_the_step_and_the_covariances_are_those_of_the_whole_problem():
    rng = np.random.default_rng(0)
    lenses, points = rng.normal(0, (1, 25, 25), (VIEWS, 3)), rng.normal((100, 0, 0), (8, 20, 20), (POINTS, 3))
    axes = Rotation.from_rotvec(rng.normal(0, 0.1, (VIEWS, 3))).as_matrix()

    def tangents(unknowns):
        moves, places = unknowns[: 8 * VIEWS].reshape(VIEWS, 8), unknowns[len(PRIORS) :].reshape(-1, 3)
        turned = axes @ Rotation.from_rotvec(moves[:, 3:6]).inv().as_matrix()
        rays = (places - (lenses + moves[:, :3])[:, None]) @ turned.mT
        plain = rays[..., 1:] / rays[..., :1] * np.cumprod(1 + moves[:, None, 6:], axis=2)
        return plain * (1 + unknowns[8 * VIEWS] * (plain**2).sum(axis=2, keepdims=True))

    truth = np.append(rng.normal(0, PRIORS / 3), points)
    measured = tangents(truth) + rng.normal(0, SIGMA / 10, (VIEWS, POINTS, 2))  # so small that none is weighted down
    whole = least_squares(
        lambda x: np.append((tangents(x) - measured) / SIGMA, x[: len(PRIORS)] / PRIORS), truth, "3-point"
    )
    expected = np.linalg.inv(whole.jac.T @ whole.jac)

    rest = np.tile([np.nan, SIGMA, SIGMA, 1], (POINTS, 1))
    corners = [Corners(np.arange(POINTS), np.hstack([each, rest]), np.full(POINTS, 70.0)) for each in measured]
    bundle = Bundle(corners, Cameras(lenses, 0 * lenses, axes, np.ones((VIEWS, 2))), Scene(None, 0.01))
    step, noise, _ = bundle.reduced()
    prior = np.diag(np.append(PRIORS, [1, 1, 1]) ** 2)
    gain = prior @ np.linalg.inv(prior + noise)
    covariance, sigmas = prior - gain @ prior, np.sqrt(expected.diagonal())
    assert (gain @ step - np.append(whole.x[: len(PRIORS)], [0, 0, 0]))[:-3] / PRIORS == approx(0, abs=0.02)
    assert np.sqrt(covariance.diagonal()[:-3]) == approx(sigmas[: len(PRIORS)], rel=0.02)
    assert np.sqrt(sum(bundle.covariances(covariance)).diagonal(0, 1, 2)).ravel() == approx(
        sigmas[len(PRIORS) :], rel=0.03
    )
