import io
import json

import numpy as np
import onnxruntime
import pytest
import torch
from scipy.optimize import lsq_linear

from octrl_d3rlpy.problem.costs import (
    CoupledQuadraticCost,
    MoreauCost,
    PNormCost,
    QuadraticCost,
    StateWeightedCost,
)
from octrl_d3rlpy.records import pack, unpack

BOX = {"low": (-0.5, -2.0), "high": (1.5, 0.4)}
COUPLING = [[1.0, 0.6], [0.6, 0.8]]
COSTS = {
    "quadratic": QuadraticCost(0.7),
    "quadratic, bounded": QuadraticCost((0.5, 2.0), slope=(0.3, -0.1), **BOX),
    "quadratic, one-sided": QuadraticCost(0.7, low=(0.2, -np.inf)),
    "coupled": CoupledQuadraticCost(COUPLING, slope=0.2),
    "coupled, bounded": CoupledQuadraticCost(COUPLING, slope=0.2, **BOX),
    "p=4": PNormCost((0.5, 2.0), p=4),
    "p=1.5, bounded": PNormCost(1.0, p=1.5, **BOX),
    "p=1": PNormCost(1.0, p=1, quadratic=0.3),
    "|a|": MoreauCost((1.0, 0.5), 0.2, quadratic=0.3),
    "dead zone": MoreauCost(1.0, 0.2, 0.05, kinks=(-0.3, 0.5), slopes=(-0.5, 0.0, 2.0), **BOX),
    "weighted": StateWeightedCost(
        CoupledQuadraticCost(COUPLING, **BOX), 1, (-1, 0, 1), (2, 0.5, 3)
    ),
}
every_cost = pytest.mark.parametrize("cost", COSTS.values(), ids=COSTS)


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float64)


def draw(count):
    """Costates, states and curvatures."""
    rng = np.random.default_rng(0)
    return [tensor(rng.uniform(low, 2.5, (count, 2))) for low in (-2.5, -2.5, 0.0)]


def box(cost):
    """The cost's bounds, cut to a square that holds every maximiser in these tests."""
    return (np.clip(np.broadcast_to(b, 2), -6, 6) for b in (cost.low or -6, cost.high or 6))


def brute_force(cost, costate, state, curvature):
    """The best point of a grid that closes in on it, and the objective there."""
    low, high = box(cost)
    best, width = (low + high) / 2, (high - low) / 2
    for _ in range(9):
        axes = np.linspace(np.maximum(best - width, low), np.minimum(best + width, high), 41)
        grid = torch.cartesian_prod(*tensor(axes).T)
        gains = grid @ costate - cost(grid, state.expand(len(grid), 2)) - grid**2 @ curvature / 2
        best, width = grid[gains.argmax()].numpy(), width / 4
    return best, float(gains.max())


@every_cost
@pytest.mark.parametrize("curved", [False, True])
def test_dual_and_maximiser_match_brute_force(cost, curved):
    costates, states, curvatures = draw(8)
    given = (costates, states, curvatures if curved else None)
    rows = zip(costates, states, curvatures * curved, strict=True)
    actions, gains = zip(*(brute_force(cost, *row) for row in rows), strict=True)
    np.testing.assert_allclose(cost.maximiser(*given), actions, atol=1e-4)
    np.testing.assert_allclose(cost.dual(*given), gains, atol=1e-8)


@every_cost
def test_fenchel_young_holds_with_equality_at_the_maximiser(cost):
    costates, states, _ = draw(2000)

    def slack(actions):
        return cost(actions, states) + cost.dual(costates, states) - (actions * costates).sum(1)

    low, high = box(cost)
    best, rng = cost.maximiser(costates, states), np.random.default_rng(1)
    assert slack(best).abs().max() < 1e-12
    for spread in 1e-4, 1e-2, 1.0:
        others = np.clip(best.numpy() + rng.normal(0, spread, (2000, 2)), low, high)
        assert slack(tensor(others)).min() > -1e-12


@every_cost
def test_the_maximiser_is_the_gradient_of_the_dual(cost):
    costates, states, _ = draw(50)
    slopes = [
        (cost.dual(costates + step, states) - cost.dual(costates - step, states)) / 2e-6
        for step in 1e-6 * torch.eye(2, dtype=torch.float64)
    ]
    np.testing.assert_allclose(torch.stack(slopes, 1), cost.maximiser(costates, states), atol=1e-6)


@every_cost
def test_scaling_and_new_bounds(cost):
    actions, states, _ = draw(50)
    np.testing.assert_allclose(cost.scaled(3.0)(actions, states), 3 * cost(actions, states))
    best = cost.with_bounds(0.1, 0.3).maximiser(100 * actions, states)
    assert (best.min(), best.max()) == (0.1, 0.3)


@every_cost
def test_costs_survive_json(cost):
    assert unpack(json.loads(json.dumps(pack(cost)))) == cost


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["quadratic, bounded", "p=4", "p=1", "dead zone", "weighted"])
def test_maximisers_export_to_onnx(name):
    class Maximiser(torch.nn.Module):
        def forward(self, rows):
            return COSTS[name].maximiser(*rows.split(2, dim=1))

    rows, file = torch.cat(draw(9), 1), io.BytesIO()
    options = {"input_names": ["rows"], "dynamic_axes": {"rows": {0: "batch"}}, "dynamo": False}
    torch.onnx.export(Maximiser(), (rows[:1],), file, **options)
    (actions,) = onnxruntime.InferenceSession(file.getvalue()).run(None, {"rows": rows.numpy()})
    np.testing.assert_allclose(actions, Maximiser()(rows), atol=1e-6)


def test_costs_have_their_stated_values():
    action, state = tensor([[2.0, -0.05]]), tensor([[9.0, 0.5]])
    huber = (2.0 - 0.2 / 2) + 0.5 * 0.05**2 / (2 * 0.2)
    expected = {
        "quadratic, bounded": 0.5 * 4 + 2 * 0.0025 + 0.6 + 0.005,
        "coupled": 4 - 1.2 * 0.1 + 0.8 * 0.0025 + 0.2 * 1.95,
        "p=4": 0.5 * (4.01**2 - 1e-4) + 2 * (0.0125**2 - 1e-4),
        "|a|": huber + 0.3 * 4.0025,
        "weighted": 1.75 * (4 - 1.2 * 0.1 + 0.8 * 0.0025),
    }
    assert {name: COSTS[name](action, state).item() for name in expected} == pytest.approx(expected)


def test_the_moreau_envelope_matches_its_definition():
    actions, points = np.linspace(-2, 2, 41), np.linspace(-3, 3, 6001)[:, None]
    rough = np.maximum(-0.5 * (points + 0.3), 0) + np.maximum(2 * (points - 0.5), 0)
    envelope = (rough + (actions - points) ** 2 / (2 * 0.2)).min(0)
    smooth = COSTS["dead zone"](tensor(actions[:, None]))
    np.testing.assert_allclose(smooth, envelope + 0.05 * actions**2, atol=1e-9)


@pytest.mark.parametrize("p", [1, 1.1, 1.5, 2, 3, 10])
@pytest.mark.parametrize("smoothing", [1e-3, 1.0])
def test_the_p_norm_maximiser_converges_over_many_scales(p, smoothing):
    cost = PNormCost(1.0, p, smoothing, quadratic=1e-6)
    actions = torch.logspace(-5, 3, 50, dtype=torch.float64)[:, None].requires_grad_()
    (costates,) = torch.autograd.grad(cost(actions).sum(), actions)
    np.testing.assert_allclose(cost.maximiser(costates), actions.detach(), rtol=1e-6)


def test_a_badly_conditioned_coupling_matches_scipy():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    root = np.geomspace(0.03, 1, 5)[:, None] * rotation * np.geomspace(0.1, 10, 5)
    costates = rng.uniform(-1.5, 1.5, (20, 5)) @ (2 * root.T @ root)
    expected = [
        lsq_linear(root, np.linalg.solve(root.T, costate / 2), (-1, 0.8), "bvls", tol=1e-14).x
        for costate in costates
    ]
    cost = CoupledQuadraticCost(root.T @ root, -1, 0.8)
    np.testing.assert_allclose(cost.maximiser(tensor(costates)), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: QuadraticCost((1.0, 0.0)), "not strongly convex.*weight positive"),
        (lambda: CoupledQuadraticCost([[1, 1], [1, 1]]), "not strongly convex.*diagonal"),
        (lambda: CoupledQuadraticCost([[-1, 0], [0, 1]]), "not strongly convex.*diagonal"),
        (lambda: PNormCost(1.0, p=1.5, low=-1), "not strongly convex.*quadratic"),
        (lambda: PNormCost(1.0, p=4, smoothing=0), "positive weights and smoothing"),
        (lambda: PNormCost(1.0, p=0.5), "p >= 1"),
        (lambda: MoreauCost(1.0), "not strongly convex.*quadratic"),
        (lambda: MoreauCost(1.0, 0.1, 0.1, slopes=(1, -1)), "increasing"),
        (lambda: StateWeightedCost(QuadraticCost(1), 0, (0, 1), (1, 0)), "not strongly convex"),
        (lambda: StateWeightedCost(QuadraticCost(1), 0, (1, 0), (1, 2)), "increasing"),
        (lambda: CoupledQuadraticCost([[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: QuadraticCost(np.nan), "NaN"),
        (lambda: QuadraticCost("cheap"), "must be a number"),
        (lambda: QuadraticCost(1.0, low=1, high=-1), "lower bound"),
        (lambda: QuadraticCost((1, 2), low=(0, 0, 0)), "differ in length"),
        (lambda: QuadraticCost(1.0).scaled(-1), "positive"),
        (lambda: COSTS["coupled"].require_sizes(2, 3), "for 2 actions"),
        (lambda: COSTS["weighted"].require_sizes(1, 2), "column 1"),
        (lambda: COSTS["weighted"](torch.zeros(1, 2)), "states"),
    ],
)
def test_bad_costs_are_refused_with_the_remedy(build, message):
    with pytest.raises(ValueError, match=message):
        build()
