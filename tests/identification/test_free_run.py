import numpy as np
import pytest
import torch
from known_plants import Lags, fit
from known_systems import box, drifting, log, nothing

from octrl_d3rlpy.identification import stretches
from octrl_d3rlpy.identification.summary import row_keys
from octrl_d3rlpy.problem import fitting


@pytest.mark.filterwarnings("ignore::octrl_d3rlpy.DataWarning")
@pytest.mark.slow
def test_a_model_without_memory_falls_back_to_linear_before_it_runs_away(monkeypatch):
    """A few slow steps of a plant with hidden state, on which a kernel fits the wrong thing."""
    actions = np.random.default_rng(1).uniform(-1, 1, 6).repeat(40)
    run = Lags(noise=0.002).run(lambda y, u, _: u, actions).assign(t=np.arange(240))

    def error():
        algo = fit(run, "-y**2", {"state": "y"}, pinned={"value_basis": "quadratic"})
        return (algo.simulate(run[["y"]].to_numpy(), run[["u"]].to_numpy(), 1)[:, 0] - run.y).std()

    guarded = error()
    monkeypatch.setattr(fitting, "runs_away", lambda *_: False)
    assert guarded < min(run.y.std(), error() / 1.5)


def test_of_a_long_log_the_pieces_in_which_the_action_varies_are_kept():
    rows = log(drifting, nothing, box(60, 1), 1000)
    rows.actions[:45_000] *= 1e-3
    kept = stretches.keep_stretches(rows, row_keys(rows, 0))
    assert len(kept) == stretches.STRETCH_ROWS and stretches.ages(kept).max() == 999
    assert torch.equal(kept.actions[-15_000:], rows.actions[45_000:])
