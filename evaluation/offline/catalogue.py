"""The tasks, with other people's published figures.

The D4RL figures are from a summary of Cheng et al., "Sample Efficient Offline RL via T-Symmetry
Enforced Latent State-Stitching" (2026). NeoRL-2's are BC's and the best method's in
``benchmark/task_reward.csv`` of github.com/polixir/NeoRL2 (commit b50d91d0).
"""

from functools import partial
from pathlib import Path

import gymnasium

from ..control_suite import catalogue as control_suite
from ..control_suite import environments
from ..harness.data import data_folder
from . import loggers, neorl
from .files import read_d4rl, read_neorl2
from .task import Task

# The returns at which D4RL's normalised score is 0 and 100.
_SCALES = {"Hopper": (-20.3, 3234.3), "HalfCheetah": (-280.2, 12135.0)}


def _d4rl(robot: str, kind: str, ratio: int, **published: float) -> tuple[str, Task]:
    """The subset holds one part in ``ratio`` of D4RL's dataset."""
    name = f"{robot.lower()}-{kind}"
    file = f"{name}-v2-ratio-{ratio}.npy"
    return name, Task(
        lambda _: read_d4rl(data_folder("d4rl") / file),
        partial(gymnasium.make, f"{robot}-v4"),
        _SCALES[robot],
        published,
        Path("d4rl", file),
    )


def _neorl2(name: str, part: str, **published: float) -> tuple[str, Task]:
    file = f"{name}-high-{part}.npz"
    return name, Task(
        lambda _: read_neorl2(data_folder("neorl2") / file),
        partial(neorl.make_env, name),
        published=published,
        file=Path("neorl2", file),
        module="neorl2",
    )


def _random(name: str, module: str | None = None) -> Task:
    log = partial(environments.random_log, name, angles=control_suite.TASKS[name].angles)
    return Task(log, partial(environments.make_env, name), module=module)


D4RL = dict(
    [
        _d4rl("Hopper", "medium", 100),
        _d4rl("Hopper", "medium-replay", 40),
        _d4rl("Hopper", "medium-expert", 200, TSRL=51, TELS=101),
        _d4rl("Hopper", "expert", 100),
        _d4rl("HalfCheetah", "medium", 100),
        _d4rl("HalfCheetah", "medium-replay", 20),
        _d4rl("HalfCheetah", "medium-expert", 200, TELS=41),
        _d4rl("HalfCheetah", "expert", 100),
    ]
)
NEORL2 = dict(
    [
        _neorl2("DMSD", "100000-train", BC=564, EDAC=675),
        _neorl2("SafetyHalfCheetah", "100000-train", BC=1675, CQL=1703),
        _neorl2("RandomFrictionHopper", "20000-val", BC=139, MOBILE=175),
    ]
)
TASKS = {
    **D4RL,
    **NEORL2,
    "Swimmer": Task(loggers.swimmer_log, partial(gymnasium.make, loggers.SWIMMER)),
    "LunarLanderContinuous": Task(
        loggers.lander_log, partial(gymnasium.make, loggers.LANDER), module="Box2D"
    ),
    "cheetah-run": _random("cheetah-run", "dm_control"),
    "Hopper-v5": _random("Hopper-v5"),
}
