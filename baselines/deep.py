"""d3rlpy's BC, CQL, IQL and TD3+BC with their published settings and an action scaler."""

import math
import time
from collections.abc import Callable

import d3rlpy
import numpy as np
import torch
from d3rlpy.algos import IQL, BCConfig, CQLConfig, IQLConfig, QLearningAlgoBase, TD3PlusBCConfig
from d3rlpy.dataset import ReplayBuffer, TransitionMiniBatch
from d3rlpy.models import VectorEncoderFactory
from d3rlpy.optimizers import AdamFactory, CosineAnnealingLRFactory
from d3rlpy.preprocessing import (
    MinMaxActionScaler,
    ReturnBasedRewardScaler,
    StandardObservationScaler,
)

from octrl_d3rlpy.data.episodes import to_transitions
from octrl_d3rlpy.signals.columns import Columns
from octrl_d3rlpy.signals.transitions import Transitions

from .speed import WIDTH, accelerated, fastest_precision

STEPS = {"iql": 20_000, "td3+bc": 20_000, "cql": 10_000}
"""The default number of gradient steps of each baseline that learns a value."""
NAMES = ("bc", *STEPS)
CQL_SAMPLES = 10
"""The published number of actions in each of the three sets that CQL's penalty samples."""


def train_baseline(
    name: str,
    dataset: ReplayBuffer,
    n_steps: int,
    *,
    min_seconds: float = 0.0,
    seed: int = 0,
    max_samples: int | None = None,
    precision: str | None = None,
    cql_samples: int = CQL_SAMPLES,
    callback: Callable[[QLearningAlgoBase, int], None] | None = None,
) -> QLearningAlgoBase:
    """Trains a baseline by d3rlpy's own ``update``, on minibatches drawn with replacement.

    Args:
        name: ``"bc"``, ``"cql"``, ``"iql"`` or ``"td3+bc"``.
        dataset: Any d3rlpy dataset with vector observations and continuous actions.
        n_steps: Gradient steps.
        min_seconds: Take more steps, until they have had this much CPU time in all. The result's
            ``grad_step`` counts them.
        seed: Seeds the subsample, the networks and the minibatches.
        max_samples: Train on the rows that ``OCTRLConfig(max_samples=..., seed=seed)`` sees.
        precision: See `baselines.speed.accelerated`; by default the fastest on this CPU.
        cql_samples: CQL's ``n_action_samples``, which most of its cost is proportional to.
        callback: Called with the algorithm and the step count after each step.

    Returns:
        An ordinary float32 d3rlpy algorithm.
    """
    if name not in NAMES:
        raise ValueError(f"There is no baseline {name!r}; choose from {', '.join(NAMES)}.")
    if n_steps < 1:
        raise ValueError(f"n_steps is {n_steps}; train for at least one step.")
    rows = training_rows(dataset, max_samples, seed)
    returns = [float(episode.compute_return()) for episode in dataset.episodes]
    d3rlpy.seed(seed)
    known_steps = None if min_seconds else n_steps
    algo = _configure(name, rows, returns, known_steps, cql_samples).create(device="cpu:0")
    algo.create_impl(rows.states.shape[1:], rows.actions.shape[1])
    assert algo.impl is not None
    parts = [getattr(part, "optim", part) for part in vars(algo.impl.modules).values()]

    columns = {
        "observations": rows.states,
        "actions": rows.actions,
        "rewards": rows.rewards[:, None],
        "next_observations": rows.next_states,
        "next_actions": torch.zeros_like(rows.actions),  # no baseline reads it
        "terminals": rows.terminals[:, None],
        "intervals": torch.ones(len(rows), 1),
    }
    arrays = {key: column.float().numpy() for key, column in columns.items()}
    generator = np.random.default_rng(seed)
    with accelerated(parts, precision or fastest_precision()):
        step, progress, start = 0, 0.0, time.process_time()
        while progress < 1:
            if isinstance(algo, IQL) and min_seconds:
                _anneal(algo, progress)
            drawn = generator.integers(len(rows), size=algo.batch_size)
            batch = {key: array[drawn] for key, array in arrays.items()}
            algo.update(TransitionMiniBatch(**batch, transitions=[]))
            step += 1
            progress = step / n_steps
            if min_seconds:
                progress = min(progress, (time.process_time() - start) / min_seconds)
            if callback:
                callback(algo, step)
    return algo


def _anneal(algo: IQL, progress: float) -> None:
    """IQL's cosine schedule, for a run whose number of steps is not known beforehand."""
    assert algo.impl is not None
    for group in vars(algo.impl.modules)["actor_optim"].optim.param_groups:
        group["lr"] = algo.config.actor_learning_rate * (1 + math.cos(math.pi * progress)) / 2


def training_rows(dataset: ReplayBuffer, max_samples: int | None, seed: int) -> Transitions:
    """The transitions that every offline method is given."""
    first = dataset.episodes[0]
    columns = Columns.default(first.observation_signature.shape[0][0], first.actions.shape[1])
    return to_transitions(dataset.episodes, columns).subsample(max_samples, seed)


def _configure(
    name: str, rows: Transitions, returns: list[float], n_steps: int | None, cql_samples: int
) -> BCConfig | CQLConfig | IQLConfig | TD3PlusBCConfig:
    """d3rlpy's defaults, plus what its reproduction scripts set."""
    # The policies end in a tanh: without this they could only reach [-1, 1].
    actions = MinMaxActionScaler(rows.actions.amin(0).numpy(), rows.actions.amax(0).numpy())
    if name == "iql":
        # A subsample has no episodes, so this one scale comes from the whole dataset.
        rewards = ReturnBasedRewardScaler(max(returns), min(returns), multiplier=1000.0)
        schedule = CosineAnnealingLRFactory(T_max=n_steps) if n_steps else None
        return IQLConfig(
            action_scaler=actions,
            reward_scaler=rewards if max(returns) > min(returns) else None,
            actor_optim_factory=AdamFactory(lr_scheduler_factory=schedule),
        )
    if name in ("bc", "td3+bc"):
        mean, deviation = rows.states.mean(0), rows.states.std(0, correction=0)
        observations = StandardObservationScaler(mean.numpy(), deviation.numpy())
        config = BCConfig if name == "bc" else TD3PlusBCConfig
        return config(action_scaler=actions, observation_scaler=observations)
    encoder = VectorEncoderFactory([WIDTH] * 3)
    return CQLConfig(
        action_scaler=actions,
        actor_encoder_factory=encoder,
        critic_encoder_factory=encoder,
        alpha_learning_rate=0.0,
        n_action_samples=cql_samples,
    )
