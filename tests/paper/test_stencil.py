"""The kernel method's operators and its recursion, against closed forms."""

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are

from octrl_d3rlpy.paper.diagnostics import diagnose, spectral_gap
from octrl_d3rlpy.paper.held_cost import HeldCost
from octrl_d3rlpy.paper.hjb import imex_recursion
from octrl_d3rlpy.paper.kernels import Matern, SquaredExponential
from octrl_d3rlpy.paper.posing import centres_first
from octrl_d3rlpy.paper.stencil import StencilModel
from octrl_d3rlpy.problem.costs import CoupledQuadraticCost, QuadraticCost


def array(values):
    return torch.tensor(values, dtype=torch.float64)


def model_of(step, size, origin, reach, dt, diffusion=0.0, survival=1.0, rank=40):
    samples = array(np.random.default_rng(0).uniform(-1, 1, (300, size)))
    states, origin, reach = centres_first(samples, array([1.0]), rank), array(origin), array(reach)
    sides = origin + reach.diag(), origin - reach.diag()
    successors = torch.stack([torch.stack([step(states, a) for a in side]) for side in sides])
    alive, spread = torch.full_like(successors[..., :1], survival), np.resize(diffusion, size)
    settings = dt, SquaredExponential(1.0), 1e-9, tuple(spread.tolist()), rank
    return StencilModel(states, successors, alive, origin, reach, *settings)


def test_a_diffusion_for_each_column_weights_the_second_derivatives():
    kernel, (x, y) = Matern([0.7, 1.5, 1.0]), array(np.random.default_rng(0).normal(size=(2, 1, 3)))
    diffusion = array([0.3, 0.0, 2.0])
    hessian = torch.autograd.functional.hessian(lambda s: kernel(s[None], y)[0, 0], x[0])
    expected = float(hessian.diagonal() @ diffusion)
    assert kernel.generator(x, 0 * x, y, diffusion).item() == pytest.approx(expected)


def test_the_operators_are_the_generator_of_a_plant_with_two_actions():
    def drift(s, a):
        return torch.stack([s[:, 1] + a[0], -s[:, 0].sin() + s[:, 0] * a[1]], 1)

    model = model_of(lambda s, a: s + 1e-4 * drift(s, a), 2, [1, -2], [1, 0.5], 1e-4, [0.1, 0.4])
    operators, s, action = model.operators, model.states, array([0.3, 0.7])
    v = operators.regress((s[:, 0] ** 2 + 2 * s[:, 1] ** 2)[:, None])
    gradient = s * array([2, 4])
    expected = (gradient * drift(s, action)).sum(1) + 0.1 * 2 + 0.4 * 4
    found = operators.basis @ operators.under(action.expand(len(s), -1), v)
    is_inner = s.abs().amax(1) < 0.7
    np.testing.assert_allclose(found[is_inner, 0], expected[is_inner], atol=0.03)
    costate = gradient * torch.stack([s[:, 0] ** 0, s[:, 0]], 1)
    np.testing.assert_allclose(
        operators.basis[is_inner] @ operators.B(v), costate[is_inner], atol=0.02
    )


def test_the_held_cost_gives_the_discrete_riccati_solution_for_cheap_actions():
    a, b, weight, gamma = 0.9, 0.5, 0.01, 0.99
    p = solve_discrete_are(gamma**0.5 * a, gamma**0.5 * b, 1, weight).item()
    model = model_of(lambda s, u: a * s + 0.1 * b * u, 1, [1], [21], 1.0, rank=12)
    # Actions count in tenths. The recursion's value is gamma times the sum of rewards.
    cost = HeldCost(QuadraticCost(weight / 100, -20, 22), array([2 * gamma * p * b**2 / 100]))
    policy = imex_recursion(model, -(model.states**2), cost, 1 / gamma - 1, 1.0, 500, None)
    s = model.states[:12]
    gain = -gamma * p * a * b / (weight + gamma * p * b**2)
    np.testing.assert_allclose(policy.act(s) / 10, gain * s, atol=0.03)
    differences = policy.value(s) - policy.value(0 * s)
    np.testing.assert_allclose(differences, -gamma * p * s[:, 0] ** 2, atol=0.02)


def test_the_held_cost_is_maximised_and_equals_the_cost_at_the_bounds():
    plain = CoupledQuadraticCost([[1.0, 0.4], [0.4, 0.5]], low=[-1, 0], high=[2, 3])
    cost, costate = HeldCost(plain, array([3.0, 0.5])), array([[1.0, 2.0]])
    grid = torch.cartesian_prod(*(array(np.linspace(*ends, 301)) for ends in ((-1, 2), (0, 3))))
    best = grid[(grid @ costate[0] - cost(grid)).argmax()]
    np.testing.assert_allclose(cost.maximiser(costate)[0], best, atol=0.01)
    np.testing.assert_allclose(cost(grid[[0, 300, -1]]), plain(grid[[0, 300, -1]]))
    np.testing.assert_allclose(cost.scaled(2)(grid[:5]), 2 * cost(grid[:5]))


@pytest.mark.parametrize("survival", [1.0, 0.998])
def test_the_value_and_the_gap_count_the_end_of_an_episode(survival):
    # ds = (a - s) dt and a reward of 5 - (3 + decay) s^2 - a^2, so that a = -s.
    rate, dt, killing = 0.5, 0.001, (1 - survival) / 0.001
    model = model_of(lambda s, a: s + dt * (a - s), 1, [0], [1], dt, survival=survival, rank=12)
    decay = rate + killing
    rewards = 5 - (3 + decay) * model.states**2
    policy = imex_recursion(model, rewards, QuadraticCost(1.0), rate, 0.02, 2000, 1e-7)
    s = model.states[:12]
    level = 5 / decay if killing else float(policy.value([[0.0]]))  # Else it is left unsettled.
    np.testing.assert_allclose(policy.value(s), level - s[:, 0] ** 2, atol=0.01)
    np.testing.assert_allclose(policy.act(s), -s, atol=0.01)
    assert spectral_gap(policy) == pytest.approx(killing or 2.0, rel=0.02)
    assert torch.equal(policy.act([[1e300]]), policy.act(model.states.amax(0)[None]))
    with pytest.raises(ValueError, match="solve_hjb"):
        diagnose(policy, s, s, s)
