import torch

from octrl_d3rlpy.numerics.features import Features
from octrl_d3rlpy.numerics.projection_pursuit import PursuitFeatures


def test_each_ramp_rises_along_its_own_curve():
    x = torch.randn(50, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    features = PursuitFeatures(
        quadratic=False,
        polynomial_whitening=Features.polynomial(x, False).polynomial_whitening,
        metric=torch.eye(3).to(x),
        centres=x.new_tensor([[-1, 1], [0, 2], [0.5, 1]]),
        kernel_whitening=torch.eye(3).to(x),
        shift=x.new_zeros(3),
        signed=x.new_tensor([[1, 1, 0], [0, 0, 0], [0, 0, 0]]),
        radial=x.new_tensor([[0, 0, 0], [0, 0, 1], [0, 0, 1]]),
        curves=2,
    )
    ramps = torch.stack([x[:, 0] + 1, x[:, 0] / 2, x[:, 1:].norm(dim=1) - 0.5], 1).clamp(0, 1)
    torch.testing.assert_close(features(x)[:, -3:], ramps)
