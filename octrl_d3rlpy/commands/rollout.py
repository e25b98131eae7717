"""Run a saved policy in a Gymnasium environment and report its returns."""

import argparse
import statistics
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import common

if TYPE_CHECKING:
    from ..algo.octrl import OCTRL

# Steps of an episode in an environment that sets no limit, so that a rollout ends.
_MAX_STEPS = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("policy", metavar="POLICY", help="a .d3 file")
    parser.add_argument("--env", required=True, metavar="ID", help="for example Pendulum-v1")
    parser.add_argument("--episodes", type=common.count, default=10, help="default: 10")
    parser.add_argument("--seed", type=int, default=0, help="episode k starts from seed + k")
    parser.add_argument(
        "--max-steps", type=common.count, help=f"default: the environment's limit, or {_MAX_STEPS}"
    )
    parser.add_argument("--gif", type=Path, help="record the first episode to this file")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def run(arguments: argparse.Namespace) -> None:
    import gymnasium

    from ..algo.saving import load
    from .outputs import require_outputs

    require_outputs({"--gif": arguments.gif}, files=[arguments.policy])
    algo = load(arguments.policy)
    seeds = range(arguments.seed, arguments.seed + arguments.episodes)
    try:
        with _make_env(algo, arguments) as env:
            returns = [episode_return(algo, env, seed) for seed in seeds]
        if arguments.gif:
            with _make_env(algo, arguments, render_mode="rgb_array") as env:
                _record(algo, env, seeds[0], arguments.gif)
    except gymnasium.error.Error as error:
        raise ValueError(f"{arguments.env}: {error}") from error

    mean, spread = statistics.fmean(returns), statistics.pstdev(returns)
    if arguments.json:
        common.print_json({"seeds": list(seeds), "returns": returns, "mean": mean, "sd": spread})
        return
    for seed, total in zip(seeds, returns, strict=True):
        print(f"seed {seed}: {total:.2f}")
    print(f"Mean return: {mean:.2f} (sd {spread:.2f}, {len(returns)} episodes)")
    if arguments.gif:
        print(f"Saved {arguments.gif}")


def episode_return(algo: "OCTRL", env: Any, seed: int) -> float:
    """The return of the policy's controller from ``env.reset(seed=seed)``."""
    observation, _ = env.reset(seed=seed)
    controller, total, terminated, truncated = algo.controller(), 0.0, False, False
    while not (terminated or truncated):
        action = controller.step(observation)
        action = action if isinstance(action, int) else action.astype("float32")
        observation, reward, terminated, truncated, _ = env.step(action)
        total += float(reward)
    return total


def _make_env(algo: "OCTRL", arguments: argparse.Namespace, **options: Any) -> Any:
    import gymnasium

    env = gymnasium.make(arguments.env, max_episode_steps=arguments.max_steps, **options)
    columns = algo.model.columns
    shapes = (env.observation_space.shape, env.action_space.shape)
    if columns.choices and not all(map(env.action_space.contains, columns.choices)):
        raise ValueError(
            f"The policy chooses among {columns.choices}, but {arguments.env} has the actions "
            f"{env.action_space}."
        )
    maps = f"({', '.join(columns.state)}) to ({', '.join(columns.logged_action)})"
    if shapes != ((len(columns.state),), () if columns.choices else (len(columns.action),)):
        raise ValueError(
            f"The policy maps {maps}, but {arguments.env} has observations of shape {shapes[0]} "
            f"and actions of {shapes[1]}."
        )
    if env.spec is None or env.spec.max_episode_steps is None:
        return gymnasium.wrappers.TimeLimit(env, _MAX_STEPS)
    return env


def _record(algo: "OCTRL", env: Any, seed: int, path: Path) -> None:
    from gymnasium.wrappers import RenderCollection
    from PIL import Image

    from ..files import atomic_path

    camera = RenderCollection(env)
    episode_return(algo, camera, seed)
    first, *rest = (Image.fromarray(frame) for frame in camera.frame_list)
    milliseconds = 1000 / env.metadata.get("render_fps", 30)
    with atomic_path(path) as temporary:
        first.save(
            temporary, "GIF", save_all=True, append_images=rest, duration=milliseconds, loop=0
        )
