"""The linearised plant is the true one, and the linearised loop is the running one."""

from pathlib import Path

import control
import numpy as np
import pytest
from exported import policy
from known_plants import steps

from evaluation.harness.pages import FENCE
from octrl_d3rlpy.export.linearisation import Linearisation, LinearSystem
from octrl_d3rlpy.numerics.linear_systems import Matrices, minimal
from octrl_d3rlpy.signals.columns import Columns

MANUAL = Path(__file__).parents[2] / "docs" / "deploy.md"


def test_a_markov_plant_keeps_the_users_state(spring, spring_algo):
    found = spring_algo.linearise()
    np.testing.assert_allclose([*found.observation, *found.action], 0, atol=1e-4)
    np.testing.assert_allclose(found.plant.A, spring.a, atol=1e-5)
    np.testing.assert_allclose(found.plant.B, spring.b, atol=1e-5)
    np.testing.assert_allclose(found.plant.C, np.eye(2), atol=1e-9)
    # With a true model the offset correction is idle, so the LQR's poles are among the loop's.
    poles = np.linalg.eigvals(found.closed_loop.A)
    for pole in np.linalg.eigvals(spring.a + spring.b @ spring.optimal(np.eye(2)).T):
        assert np.abs(poles - pole).min() < 1e-3
    assert np.abs(poles).max() < 1


def test_a_hidden_plant_has_the_true_response_and_dead_time(lags_algo):
    plant = lags_algo.linearise([0.3, 0.3]).plant.to_control()
    z = control.tf([1, 0], [1], 2.0)
    true = 0.05 / (z - 0.95) * 0.2 / (z - 0.8) / z**3
    assert (plant.dt, plant.input_labels, plant.output_labels) == (2.0, ["u"], ["y"])
    points = np.exp(1j * np.array([0, 0.02, 0.1]))
    np.testing.assert_allclose(plant(points), true(points), rtol=0.05)


def test_python_control_closes_the_same_loop_as_the_controller_runs(lags_algo):
    found = lags_algo.linearise([0.3, 0.3])
    parts = [found.plant.to_control(), found.controller.to_control()]
    loop = control.interconnect(parts, inputs=["target"], outputs=["y", "u"])
    wishes = 0.01 * steps(0, 1, hold=50)
    expected = control.forced_response(loop, U=wishes).outputs
    own = control.forced_response(found.closed_loop.to_control(), U=wishes).outputs
    np.testing.assert_allclose(own, expected, atol=1e-12)
    assert control.dcgain(loop)[0, 0] == pytest.approx(1, abs=1e-3)

    controller, plant, x = lags_algo.controller(), found.plant, np.zeros(len(found.plant.A))
    controller.reset(found.action)
    actions = []
    for wish in np.append(np.zeros(200), wishes):
        actions.append(controller.step([0.3 + (plant.C @ x)[0], 0.3 + wish]) - found.action)
        x = plant.A @ x + plant.B @ actions[-1]
    moves = np.ravel(actions[200:]) - actions[199]
    np.testing.assert_allclose(moves, expected[1], atol=0.01 * np.abs(expected[1]).max())


def test_angles_windows_and_disturbances():
    found = policy("window").linearise([1, 0])
    assert 2 * np.tanh(found.action[0]) == pytest.approx(np.sin(1), rel=0.1)
    slope, stiffness = 2 / np.cosh(found.action[0]) ** 2, np.cos(found.observation[0])
    assert control.dcgain(found.plant.to_control())[0, 0] == pytest.approx(
        slope / stiffness, rel=0.3
    )
    loop = policy("linear planner").linearise([0.2, 0.2, 0.2, 0.0]).closed_loop
    assert loop.inputs == ("target", "load")
    np.testing.assert_allclose(control.dcgain(loop.to_control())[0], [1, 0], atol=0.01)


def test_a_point_that_cannot_be_held_warns(spring_algo, lags_algo):
    with pytest.warns(UserWarning, match="not at rest"):
        spring_algo.linearise([0, 1])
    with pytest.warns(UserWarning, match="saturates"):
        lags_algo.linearise([0, 50])
    with pytest.raises(ValueError, match="observation"):
        spring_algo.linearise(action=[0])


def test_needless_states_are_removed():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    a, b, c = np.diag([0.5, 0.9, 1, 0.2]), np.array([[1, 1, 0, 1.0]]).T, np.array([[1, 2, 1, 0.0]])
    found = minimal(Matrices(turn @ a @ turn.T, turn @ b, c @ turn.T, np.zeros((1, 1))))
    np.testing.assert_allclose(sorted(np.linalg.eigvals(found.A)), [0.5, 0.9])
    assert control.dcgain(control.ss(*found, True)) == pytest.approx(1 / 0.5 + 2 / 0.1)


def by_the_manual(loop):
    """The names that its recipe for margins defines."""
    blocks = FENCE.findall(MANUAL.read_text(encoding="utf-8"))
    (recipe,) = (code for _, code in blocks if "phase_margins" in code)
    exec(recipe, names := {"np": np, "loop": loop})
    return names


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear planner", "table"])
def test_the_manuals_gain_margins_are_the_verdicts(kind):
    """Not of a nonlinear planner, which the two take at different set-points."""
    found, expected = by_the_manual(policy(kind).linearise()), policy(kind).verdict().margins
    assert found["low_gain"] == pytest.approx(expected.low_gain)
    assert found["high_gain"] == pytest.approx(
        expected.high_gain, rel=0.15 if kind == "table" else 0.04
    )
    assert 30 < found["phase_margins"]["u"] < 60


def test_the_manuals_margins_of_two_coupled_actions_have_their_closed_form():
    # Two integrators, x' = x + u, under u = -K x and with a set-point and a load. K is triangular,
    # so each action sees k / (z - 1): unstable from a gain of 2 / k, and crossing 1 where
    # 2 sin(w / 2) = k, with a phase margin of 90 degrees less w / 2.
    columns = Columns(("x", "y", "wish", "load"), ("u", "v"), setpoints=(2,), disturbances=(3,))
    eye, gain = np.eye(2), np.array([[-0.5, 0.3, 0.5, -1], [0, -0.8, 0, -1]])
    drive, inputs = np.column_stack([eye, [1, 1]]), ("u", "v", "load")
    plant = LinearSystem(eye, drive, eye, 0 * drive, inputs, ("x", "y"), 0.5)
    no_state = np.zeros((0, 0)), np.zeros((0, 4)), np.zeros((2, 0))
    law = LinearSystem(*no_state, gain, columns.state, columns.action, 0.5)
    found = by_the_manual(Linearisation(np.zeros(4), np.zeros(2), plant, law, columns))
    assert (found["low_gain"], found["high_gain"]) == pytest.approx((0.1, 2 / 0.8), rel=0.012)
    expected = 90 - np.degrees(np.arcsin([0.5 / 2, 0.8 / 2]))
    assert [found["phase_margins"][name] for name in "uv"] == pytest.approx(expected, abs=0.01)
