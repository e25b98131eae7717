"""Settings for every test, and a small system whose optimal control is known."""

import os
from dataclasses import dataclass

import numpy as np
import pytest

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
if os.environ.get("OCTRL_DATA"):  # Some tests change directory.
    os.environ["OCTRL_DATA"] = os.path.abspath(os.environ["OCTRL_DATA"])


@pytest.fixture(autouse=True)
def no_status_line(monkeypatch):
    """What a test reads from standard error must not depend on the machine's speed."""
    monkeypatch.setattr("octrl_d3rlpy.numerics.progress._DELAY", np.inf)


@pytest.fixture
def two_threads_for_torch():
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@dataclass(frozen=True)
class Spring:
    """A mass on a spring: linear dynamics, and the reward ``-(x^2 + v^2 / 2 + effort * u^2)``."""

    effort: float = 0.2
    bound: float = 3.0
    a = np.array([[1.0, 0.1], [-0.1, 0.95]])
    b = np.array([[0.0], [0.1]])
    q = np.diag([1.0, 0.5])

    def step(self, states, actions):
        return states @ self.a.T + actions @ self.b.T

    def reward(self, states, actions):
        return -((states @ self.q) * states).sum(1) - self.effort * actions[:, 0] ** 2

    def optimal(self, states, gamma=0.99):
        """The discounted Riccati policy, which ignores the bounds."""
        from scipy.linalg import solve_discrete_are

        a, b, r = np.sqrt(gamma) * self.a, np.sqrt(gamma) * self.b, self.effort * np.eye(1)
        p = solve_discrete_are(a, b, self.q, r)
        return -states @ np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a).T

    def returns(self, policy, starts, horizon=100, gamma=1.0):
        states, total = starts, np.zeros(len(starts))
        for step in range(horizon):
            actions = policy(states)
            total += gamma**step * self.reward(states, actions)
            states = self.step(states, actions)
        return total

    def log(self, episodes=30, length=21, seed=0):
        """Random actions, as the keywords of ``MDPDataset``."""
        rng = np.random.default_rng(seed)
        actions = rng.uniform(-self.bound, self.bound, (episodes, length, 1))
        states = [rng.uniform(-1.5, 1.5, (episodes, 2))]
        for step in range(length - 1):
            states.append(self.step(states[-1], actions[:, step]))
        observations, actions = np.stack(states, 1).reshape(-1, 2), actions.reshape(-1, 1)
        return {
            "observations": observations,
            "actions": actions,
            "rewards": self.reward(observations, actions),
            "terminals": np.zeros(len(actions)),
            "timeouts": np.arange(len(actions)) % length == length - 1,
        }

    def dataset(self, **options):
        from d3rlpy.dataset import MDPDataset

        return MDPDataset(**self.log(**options))

    def table(self, **options):
        """The same log as a DataFrame, with rows 0.1 s apart."""
        import pandas as pd

        log = self.log(**options)
        columns = dict(zip("xv", log["observations"].T, strict=True))
        run = np.cumsum(log["timeouts"]) - log["timeouts"]
        columns |= {"u": log["actions"][:, 0], "r": log["rewards"], "run": run}
        return pd.DataFrame(columns).assign(t=lambda rows: 0.1 * rows.groupby("run").cumcount())


@pytest.fixture(scope="session")
def spring():
    return Spring()


@pytest.fixture(scope="session")
def spring_data(spring):
    return spring.dataset()


@pytest.fixture(scope="session")
def spring_algo(spring_data):
    """OCTRL with no settings, fitted on `spring_data`. Shared: do not change it."""
    from octrl_d3rlpy import OCTRLConfig

    algo = OCTRLConfig().create()
    algo.fit(spring_data, n_steps=1)
    return algo


@pytest.fixture(scope="session", params=["quadratic", "local", "smooth", "network"])
def each_solver_algo(request, spring_data):
    """The same by each solver in turn. Shared: do not change it."""
    from octrl_d3rlpy import OCTRLConfig

    nodes = {"local": 6000, "smooth": 400}.get(request.param)
    pinned = {"value_basis": request.param, "value_nodes": nodes}
    algo = OCTRLConfig(pinned=pinned, effort=0.05).create()
    algo.fit(spring_data, n_steps=1)
    return algo


@pytest.fixture(scope="session")
def swing_up():
    """A pendulum's control problem from a log of random torques, and its solution."""
    from known_systems import log, pendulum_reward, pendulum_starts, pendulum_step

    from octrl_d3rlpy.problem.fitting import fit_problem
    from octrl_d3rlpy.problem.settings import Settings
    from octrl_d3rlpy.solvers.auto import solve

    rows = log(pendulum_step, pendulum_reward, pendulum_starts(60, speed=4), 50, bound=2)
    problem = fit_problem(rows, Settings())
    return problem, solve(problem, Settings())


@pytest.fixture(scope="session")
def spring_starts():
    return np.random.default_rng(1).uniform(-1, 1, (40, 2))


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    """An empty current directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def lags_algo():
    """OCTRL fitted on a closed-loop log of `known_plants.Lags`. Shared: do not change it."""
    from known_plants import Lags, fit

    return fit(Lags().log(), action_rate_cost=0.05)
