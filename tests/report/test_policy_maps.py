import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose

from octrl_d3rlpy import OCTRLConfig
from octrl_d3rlpy.data.collect import collect_random
from octrl_d3rlpy.report.plots import coordinates, policy_figure
from octrl_d3rlpy.signals.columns import Columns


@pytest.mark.slow
def test_a_cosine_and_sine_are_plotted_as_their_angle():
    dataset = collect_random(gymnasium.make("Pendulum-v1"), 4000)
    dataset.columns = Columns(("cos(angle)", "sin(angle)", "velocity"), ("torque",), dt=0.05)
    algo = OCTRLConfig().create()
    algo.fit(dataset)
    angle, velocity = coordinates(algo)
    assert (angle.name, angle.columns, velocity.columns) == ("angle", (0, 1), (2,))
    value = policy_figure(algo).axes[0].images[0].get_array()
    best = np.unravel_index(value.argmax(), value.shape)
    assert_allclose(best, np.array(value.shape) / 2, atol=8)  # Upright and still.


def test_maps_take_any_one_or_two_columns(spring_algo):
    value, policy = policy_figure(spring_algo, ["s1"]).axes
    x, actions = policy.lines[0].get_data()
    assert value.get_xlabel() == "s1" and np.corrcoef(x, actions)[0, 1] < -0.9
    assert policy_figure(spring_algo, ["s1", "s0"]).axes[0].get_ylabel() == "s0"
    with pytest.raises(ValueError, match="one or two columns"):
        policy_figure(spring_algo, ["s0", "height"])
