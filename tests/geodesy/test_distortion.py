import pytest

from fusion.geodesy.lens import Lens


@pytest.mark.parametrize("terms", [(-0.28, 0.07, 2e-4, -3e-4), (0.9, 0.2, 2e-4, -3e-4, 0.01, 1.2, 0.4, 0.05)])
def test_opencvs_four_and_eight_terms(terms):
    k1, k2, p1, p2, k3, k4, k5, k6 = (*terms, 0, 0, 0, 0)[:8]
    x, y, r2 = 0.6, -0.3, 0.45
    radial = (1 + k1 * r2 + k2 * r2**2 + k3 * r2**3) / (1 + k4 * r2 + k5 * r2**2 + k6 * r2**3)
    seen = x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x), y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y
    forward, right, down = Lens((1000, 1000), (0, 0), terms).pixel_to_ray(1000 * seen[0], 1000 * seen[1])
    assert (right / forward, down / forward) == pytest.approx((x, y), abs=1e-10)
