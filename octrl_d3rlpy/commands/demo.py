"""Learn to swing up a pendulum from logs of random actions, and test the policy."""

import argparse
import statistics
import time
from pathlib import Path
from typing import TYPE_CHECKING

from . import common
from .rollout import episode_return

if TYPE_CHECKING:
    import pandas as pd

    from ..data.episodes import LogDataset

_ENV = "Pendulum-v1"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dataset", choices=["random", "replay"], default="random", help="default: random"
    )
    parser.add_argument(
        "--data", metavar="FOLDER", help="holds d3rlpy's files (default: $OCTRL_DATA, d3rlpy_data)"
    )
    parser.add_argument("--download", action="store_true", help="fetch the file if it is absent")
    parser.add_argument(
        "--samples", type=common.count, default=8000, help="transitions to fit (default: 8000)"
    )
    parser.add_argument("--episodes", type=common.count, default=50, help="default: 50")
    parser.add_argument("--seed", type=int, default=0, help="of the data and the fit (default: 0)")
    parser.add_argument(
        "--output", type=Path, default="octrl_demo", metavar="FOLDER", help="default: octrl_demo"
    )


def run(arguments: argparse.Namespace) -> None:
    import gymnasium

    from ..algo.config import OCTRLConfig
    from ..data.readers.pendulum import pendulum_paths
    from ..files import atomic_path
    from ..report.plots import policy_figure
    from .outputs import require_outputs

    policy, plot, log = (arguments.output / name for name in ("policy.d3", "policy.png", "log.csv"))
    inputs = pendulum_paths(arguments.dataset, arguments.data)
    require_outputs({"The policy": policy, "The plot": plot, "The log": log}, files=inputs)
    algo = OCTRLConfig(max_samples=arguments.samples, seed=arguments.seed).create()
    dataset, origin = _dataset(arguments)
    print(f"Data: {origin}")
    began = time.perf_counter()
    algo.fit(dataset)
    print(f"Fit: {algo.model.plant.count:,} transitions in {time.perf_counter() - began:.1f} s")
    algo.save(policy)

    with gymnasium.make(_ENV) as env:
        returns = [episode_return(algo, env, seed) for seed in range(arguments.episodes)]
    whole = max(len(episode) for episode in dataset.episodes)
    logged = [episode.compute_return() for episode in dataset.episodes if len(episode) == whole]
    print(f"Mean return in {_ENV}:")
    print(f"  logged policy  {statistics.fmean(logged):8.1f}  ({len(logged)} logged episodes)")
    print(f"  O-CTRL         {statistics.fmean(returns):8.1f}  (seeds 0 to {len(returns) - 1})")

    with atomic_path(plot) as temporary:
        policy_figure(algo).savefig(temporary, dpi=130)
    with atomic_path(log) as temporary:
        _table(dataset, arguments.samples).to_csv(temporary, index=False, float_format="%.7g")
    print(f"Saved {policy}, {plot} and {log}")


def _table(dataset: "LogDataset", transitions: int) -> "pd.DataFrame":
    """The first episodes, as a log to try the other commands on."""
    import numpy as np
    import pandas as pd

    names, parts = ["cos", "sin", "velocity", "torque", "reward"], []
    for number, episode in enumerate(dataset.episodes):
        rows = np.column_stack([episode.observations, episode.actions, episode.rewards])
        parts.append(pd.DataFrame(rows, columns=names).assign(episode=number))
        if (transitions := transitions - episode.transition_count) <= 0:
            break
    return pd.concat(parts)


def _dataset(arguments: argparse.Namespace) -> tuple["LogDataset", str]:
    import gymnasium

    from ..data.collect import collect_random
    from ..data.readers.pendulum import load_pendulum
    from ..signals.columns import Columns

    try:
        dataset = load_pendulum(arguments.dataset, arguments.data, arguments.download)
        origin = f"d3rlpy's pendulum-{arguments.dataset}, {dataset.transition_count:,} transitions"
    except FileNotFoundError:
        if arguments.data or arguments.dataset != "random":
            raise
        with gymnasium.make(_ENV) as env:
            dataset = collect_random(env, arguments.samples, arguments.seed)
        origin = (
            f"{arguments.samples:,} random actions collected just now, since d3rlpy's dataset "
            "is not here (--download fetches it)"
        )
    dataset.columns = Columns(("cos(angle)", "sin(angle)", "velocity"), ("torque",), dt=0.05)
    return dataset, origin
