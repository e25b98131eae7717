"""d3rlpy's DiscreteCQL, DiscreteBCQ, DoubleDQN and DiscreteBC, trained for a given CPU time."""

import time

import d3rlpy
from d3rlpy.algos import (
    DiscreteBCConfig,
    DiscreteBCQConfig,
    DiscreteCQLConfig,
    DoubleDQNConfig,
    QLearningAlgoBase,
)
from d3rlpy.dataset import ReplayBuffer
from d3rlpy.preprocessing import StandardObservationScaler

CONFIGS = {
    "DiscreteCQL": DiscreteCQLConfig,
    "DiscreteBCQ": DiscreteBCQConfig,
    "DoubleDQN": DoubleDQNConfig,
    "DiscreteBC": DiscreteBCConfig,
}
MIN_STEPS = 10_000
"""The gradient steps of d3rlpy's tutorial on CartPole."""
# d3rlpy's defaults are Atari's: a rate of 6.25e-5 and a new target every 8,000 steps. In a run
# this short the value would then look one step ahead.
_FOR_VECTORS = {"learning_rate": 3e-4, "target_update_interval": 100}


def train_discrete(
    name: str, dataset: ReplayBuffer, min_seconds: float, seed: int, min_steps: int = MIN_STEPS
) -> QLearningAlgoBase:
    """By d3rlpy's own ``update``, on standardised observations, until both minima are reached."""
    d3rlpy.seed(seed)
    scaler = StandardObservationScaler()
    scaler.fit_with_transition_picker(dataset.episodes, dataset.transition_picker)
    settings = {} if name == "DiscreteBC" else _FOR_VECTORS
    algo = CONFIGS[name](observation_scaler=scaler, **settings).create(device="cpu:0")
    algo.build_with_dataset(dataset)
    start = time.process_time()
    while algo.grad_step < min_steps or time.process_time() - start < min_seconds:
        algo.update(dataset.sample_transition_batch(algo.batch_size))
    return algo
