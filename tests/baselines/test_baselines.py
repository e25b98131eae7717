from copy import deepcopy
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from d3rlpy.dataset import MDPDataset
from torch import nn

from baselines import optimum
from baselines.deep import STEPS, train_baseline, training_rows
from baselines.expert import load_expert, replay_dataset, train_sac
from baselines.speed import WIDTH, accelerated
from evaluation.harness.rollouts import rollout_returns

make_env = partial(gymnasium.make, "Pendulum-v1")


@pytest.fixture(scope="module")
def far_actions():
    """Twenty episodes whose actions lie outside a tanh's range, nearly all of them at 19."""
    rng = np.random.default_rng(0)
    actions = np.full((400, 1), 19.0) + rng.normal(0, 0.1, (400, 1))
    actions[::50] = 10.5
    timeouts = np.arange(400) % 20 == 19
    return MDPDataset(rng.normal(size=(400, 2)), actions, actions - 20, np.zeros(400), timeouts)


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.slow
def test_baselines_act_in_the_units_of_the_data(name, far_actions):
    algo = train_baseline(name, far_actions, 2)
    actions = algo.predict(far_actions.episodes[0].observations)
    assert ((actions > 10) & (actions < 20)).all()


def test_a_baseline_learns_and_is_scaled_by_whole_episodes(far_actions):
    algo = train_baseline("iql", far_actions, 40, max_samples=200)
    assert algo.predict(far_actions.episodes[0].observations).mean() > 17  # It starts near 15.
    returns = [episode.rewards.sum() for episode in far_actions.episodes]
    assert algo.reward_scaler.transform_numpy(np.ptp(returns)) == pytest.approx(1000)


def test_cql_keeps_the_published_samples_unless_told(far_actions):
    assert train_baseline("cql", far_actions, 1).config.n_action_samples == 10
    assert train_baseline("cql", far_actions, 1, cql_samples=4).config.n_action_samples == 4


def test_training_rows_are_d3rlpys_transitions_in_octrls_draw(far_actions):
    picked = [far_actions.transition_picker(*far_actions.buffer[i]) for i in range(380)]
    drawn = torch.randperm(380, generator=torch.Generator().manual_seed(3))[:50].sort().values
    rows = training_rows(far_actions, 50, seed=3)
    np.testing.assert_array_equal(rows.next_states, [picked[i].next_observation for i in drawn])
    np.testing.assert_array_equal(rows.actions, [picked[i].action for i in drawn])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("bcq", {"n_steps": 1}, "choose from"),
        ("iql", {"n_steps": 0}, "at least one step"),
        ("iql", {"n_steps": 1, "precision": "half"}, "use one of"),
    ],
)
def test_bad_requests_are_refused(name, options, message, far_actions):
    with pytest.raises(ValueError, match=message):
        train_baseline(name, far_actions, **options)


@pytest.mark.parametrize("outputs", [1, 3])
def test_mixed_precision_keeps_gradients_and_ends_with_the_block(outputs):
    torch.manual_seed(0)
    layers = nn.Linear(4, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()
    mixed = nn.Sequential(*layers, nn.Linear(WIDTH, outputs))
    plain, x = deepcopy(mixed), torch.randn(64, 4, requires_grad=True)

    def gradients(network):
        return torch.autograd.grad((network(x) + 1).square().sum(), [x, *network.parameters()])

    with accelerated([mixed], "bfloat16"):
        assert not torch.equal(mixed(x), plain(x))
        for got, exact in zip(gradients(mixed), gradients(plain), strict=True):
            assert (got - exact).norm() < 0.1 * exact.norm()
    assert torch.equal(mixed(x), plain(x))


def test_sac_is_saved_loaded_and_gives_its_buffer_in_true_units(tmp_path):
    model = train_sac(make_env(), 103)
    model.save(tmp_path / "sac.zip")
    (episode,) = replay_dataset(model).episodes
    expected = model.predict(episode.observations, deterministic=True)[0]
    np.testing.assert_array_equal(load_expert(tmp_path / "sac.zip")(episode.observations), expected)
    cos, sin, speed = episode.observations.T
    _, following, _ = optimum.step(np.arctan2(sin, cos), speed, episode.actions[:, 0])
    np.testing.assert_allclose(following[:-1], speed[1:], atol=1e-4)


def test_the_optimums_equations_are_gymnasiums():
    env = make_env().unwrapped
    for angle, speed, torque in np.random.default_rng(0).uniform(-1, 1, (100, 3)) * [np.pi, 8, 2]:
        env.state = np.array([angle, speed])
        reward = env.step(np.array([torque]))[1]
        np.testing.assert_allclose(optimum.step(angle, speed, torque), [*env.state, reward])


def test_a_coarse_optimum_is_near_the_known_one():
    returns = rollout_returns(make_env, optimum.optimal_policy(grid=140), range(50))
    assert -128.79 - 2.5 < returns.mean() < -128.79 + 0.1
