import numpy as np
import pytest

from octrl_d3rlpy.numerics.surrogate import valley_quadratic


@pytest.mark.parametrize("goal", [0, 0.7, 1.2])
@pytest.mark.parametrize(
    "shape", [np.square, lambda e: np.log(np.abs(e) + 0.01), lambda e: np.abs(e) > 0.1]
)
def test_the_quadratic_has_its_valley_where_the_cost_does(shape, goal):
    matrix = valley_quadratic(lambda w: 1.0 * shape(w[:, 0] - 0.5 * w[:, 1] - goal), 2, seed=0)
    for other in (-1, 0, 1):
        lowest = -(matrix[0, 1] + matrix[1, 2] * other) / matrix[1, 1]
        assert lowest == pytest.approx(goal + 0.5 * other, abs=0.07)
