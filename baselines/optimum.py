"""The optimal policy for Pendulum-v1, by dynamic programming on its true equations."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

GRID = 600
"""The default number of angles; there is one more speed."""

_DT, _MAX_SPEED, _MAX_TORQUE, _HORIZON = 0.05, 8.0, 2.0, 200


def step(angle: NDArray, speed: NDArray, torque: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Returns the next angle, the next speed and the reward, for angles in [-pi, pi]."""
    reward = -(angle**2 + 0.1 * speed**2 + 0.001 * torque**2)
    speed = np.clip(speed + _DT * (15 * np.sin(angle) + 3 * torque), -_MAX_SPEED, _MAX_SPEED)
    return angle + _DT * speed, speed, reward


def optimal_policy(grid: int = GRID) -> Callable[[NDArray], NDArray]:
    """Runs undiscounted value iteration over an episode's 200 steps, with 21 torques.

    Args:
        grid: Cells along each of angle and speed; even, so that rest at the top is a node.

    Returns:
        The greedy policy over 81 torques, from observations (n, 3) to actions (n, 1).
    """
    if grid < 2 or grid % 2:
        raise ValueError(f"grid is {grid}; give a positive even number.")
    angles = np.linspace(-np.pi, np.pi, grid, endpoint=False)
    speeds = np.linspace(-_MAX_SPEED, _MAX_SPEED, grid + 1)
    angle, speed = (axis.ravel() for axis in np.meshgrid(angles, speeds, indexing="ij"))
    moves = []
    for torque in np.linspace(-_MAX_TORQUE, _MAX_TORQUE, 21):
        next_angle, next_speed, reward = step(angle, speed, torque)
        moves.append((reward, _interpolation(next_angle, next_speed, grid)))
    value = np.zeros(len(angle))
    for _ in range(_HORIZON):
        best = np.full_like(value, -np.inf)
        for reward, successors in moves:
            np.maximum(best, reward + successors @ value, out=best)
        value = best

    torques = np.linspace(-_MAX_TORQUE, _MAX_TORQUE, 81)

    def predict(observations: NDArray) -> NDArray:
        cos, sin, speed = observations.astype(np.float64).T[:, :, None]
        angle, speed, reward = step(np.arctan2(sin, cos), speed, torques)
        future = _interpolation(angle.ravel(), speed.ravel(), grid) @ value
        return torques[(reward + future.reshape(reward.shape)).argmax(1), None]

    return predict


def _interpolation(angle: NDArray, speed: NDArray, grid: int) -> csr_array:
    """Bilinear weights from the grid's nodes to n points, periodic in the angle."""
    row, down = np.divmod((angle + np.pi) / (2 * np.pi) * grid, 1)
    across = (speed + _MAX_SPEED) / (2 * _MAX_SPEED) * grid
    column = np.minimum(np.floor(across), grid - 1)
    across -= column
    nodes = [(row + i) % grid * (grid + 1) + column + j for i in (0, 1) for j in (0, 1)]
    weights = [a * b for a in (1 - down, down) for b in (1 - across, across)]
    firsts = 4 * np.arange(len(angle) + 1, dtype=np.int32)
    return csr_array(
        (np.stack(weights, 1).ravel(), np.stack(nodes, 1).ravel().astype(np.int32), firsts),
        shape=(len(angle), grid * (grid + 1)),
    )
