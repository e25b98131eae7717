import numpy as np
import pytest

from octrl_d3rlpy.data.quality.winding import winding_angles


def rotor(scale=1.0, spring=0.0):
    random = np.random.default_rng(0)
    angle, speed, torque = random.uniform(-1, 1, (3, 1000)) * [[15], [8], [2]]
    acceleration = np.sin(angle) - spring * angle + torque + 0.1 * random.normal(size=1000)
    changes = np.column_stack([scale * speed, acceleration])
    return np.column_stack([scale * angle, speed]), torque[:, None], 0.05 * changes


@pytest.mark.parametrize(("scale", "unit"), [(1, "radians"), (180 / np.pi, "degrees")])
def test_an_angle_is_named_with_its_unit(scale, unit):
    assert list(winding_angles(*rotor(scale))) == [(0, unit)]


def test_a_column_whose_turns_differ_is_no_angle():
    assert not list(winding_angles(*rotor(spring=0.3)))
