import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from octrl_d3rlpy.observers.kalman import Belief, KalmanFilter, LinearKalmanFilter
from octrl_d3rlpy.runtime.state_space import StateSpace
from octrl_d3rlpy.solvers.loop_shaping import LinearLoop

A, B = np.array([[0.9, 0.2], [0.0, 0.7]]), np.array([[0.0], [0.5]])
C, K, NOISE = np.array([[1.0, 0.0]]), np.array([[0.3], [0.1]]), np.array([0.04])
MODEL = StateSpace.linear(np.pad(A, ((0, 0), (1, 0))), B, np.pad(C, ((0, 0), (1, 0))), K, 0)
LOADS = np.ones((1, 1)), np.zeros((1, 1)), np.array([1e-3])
NONE = np.zeros((1, 0))


def filtered(readings):
    kalman, belief = KalmanFilter(MODEL, NOISE, *LOADS), Belief(np.zeros((1, 3)), np.eye(3)[None])
    for reading in readings:
        correction = kalman.correct(belief, np.array([[reading]]), NONE)
        belief = kalman.predict(correction, np.zeros((1, 1)), NONE)
    return belief


def test_the_covariance_settles_on_the_riccati_solution_with_correlated_noise():
    step, sensed, gain = np.block([[A, B], [0, 0, 1]]), np.append(C, 0)[None], np.vstack([K, 0])
    process = gain * NOISE @ gain.T + np.diag([0, 0, 1e-3])
    exact = solve_discrete_are(step.T, sensed.T, process, np.diag(NOISE), s=gain * NOISE)
    assert_allclose(filtered([0.0] * 300).covariance[0], exact, atol=1e-10)
    loop = LinearLoop(A, B, C, K, NOISE, 0, np.eye(1))
    assert_allclose(loop.steady_covariance(*LOADS), exact, atol=1e-8)


def test_the_linear_filter_is_the_general_one_through_gaps_and_disturbances():
    random = np.random.default_rng(0)
    drift, sensor, b, k = (0.3 * random.normal(size=s) for s in [(3, 5), (2, 5), (3, 1), (3, 2)])
    loads = np.array([[1.0, 0]]), np.array([[0, 0], [0, 1.0]]), np.array([1e-3, 1e-2])
    parts = StateSpace.linear(drift, b, sensor, k, 0), np.array([0.04, 0.01]), *loads
    general, linear = KalmanFilter(*parts), LinearKalmanFilter(*parts, disturbances=1)
    readings = random.normal(size=(30, 4, 2))
    readings[10, 1, 0] = readings[20:23] = np.nan
    belief = Belief(np.zeros((4, 5)), np.eye(5) * np.arange(1, 5)[:, None, None])
    wanted = found = general.correct(belief, readings[0], np.zeros((4, 1)))
    for row in readings:
        drive, earlier, given = random.normal(size=(3, 4, 1))
        wanted = general.correct(general.predict(wanted, drive, earlier), row, given)
        found = linear.update(found, drive, earlier, row, given)
        for own, other in zip((*found[0], found[1]), (*wanted[0], wanted[1]), strict=True):
            assert_allclose(own, other, atol=1e-12)


def test_a_steady_reading_under_no_action_is_put_down_to_a_load():
    gain = C @ np.linalg.solve(np.eye(2) - A, B)
    assert_allclose(filtered([2.0] * 300).mean[0, 2], 2 / gain[0, 0])


def test_without_a_reading_the_belief_follows_the_model_and_widens():
    before, after = filtered([2.0] * 5), filtered([2.0] * 5 + [np.nan])
    step, gain = np.block([[A, B], [0, 0, 1]]), np.vstack([K, 0])
    assert_allclose(after.mean[0], step @ before.mean[0])
    widened = step @ before.covariance[0] @ step.T + gain * NOISE @ gain.T + np.diag([0, 0, 1e-3])
    assert_allclose(after.covariance[0], widened)
