"""Release 1's functions of a config, an Impl or a reward scaler.

`algo` lies above this package, so its functions are found by name, as the tables' are.
"""

import copy
from typing import Any, BinaryIO

from ...export import traced
from ...files import PathLike
from ...pipeline import learning
from ...pipeline.model import Model
from ...problem.costs import ActionCost
from ...problem.scaling import RewardScaling
from ...signals.columns import Columns
from ...signals.transitions import Source
from ...storage import model_file
from ..attributes import find

Bounds = tuple[tuple[float, ...] | None, tuple[float, ...] | None]


def action_bounds(config: Any, size: int, fallback: Bounds = (None, None)) -> Bounds:
    """The config's bounds, and ``fallback`` where it has none."""
    low, high = find("algo.recipe:action_bounds")(config, size)
    return find("algo.recipe:within")((low or fallback[0], high or fallback[1]), (None, None))


def learn(source: Source, columns: Columns, config: Any, env_bounds: Bounds, device: str) -> Model:
    columns = find("algo.recipe:timed")(columns, config)
    bounds = action_bounds(config, len(columns.action), env_bounds)
    recipe = find("algo.recipe:make_recipe")(config, columns, bounds, device)
    return learning.learn(source, columns, recipe)


def _scaling(scaler: Any) -> RewardScaling | None:
    return RewardScaling(scaler) if scaler and scaler.built else None


def extend(model: Model, source: Source, scaler: Any) -> Model:
    return learning.extend(model, source, _scaling(scaler))


def swap_reward(
    model: Model, reward: learning.Reward | None, cost: ActionCost | None, scaler: Any
) -> Model:
    return learning.swap_reward(model, reward, cost, _scaling(scaler))


def checked_source(dataset: Any, columns: Columns, require_exploration: bool) -> Source:
    return find("algo.inputs:checked_source")(dataset, columns, require_exploration)[0]


def init_cursor(self: Any, buffer: Any, first_fit: int) -> None:
    find("algo.online:BufferCursor").__init__(self, buffer)
    self.first_fit = first_fit


def write_model(model: Model | None, file: BinaryIO) -> None:
    file.write(model_file.dumps(model))


def read_model(file: BinaryIO, device: str) -> Model | None:
    return model_file.loads(file.read(), device, getattr(file, "name", "The model"))


def save_algo(impl: Any, config: Any, path: PathLike) -> None:
    algo = config.create(impl.device)
    algo._impl = impl
    algo.save(path)


def export_policy(impl: Any, path: PathLike) -> None:
    impl = copy.copy(impl)
    impl.model = traced.traceable(impl.model)
    traced.export_policy(impl.act, impl.state_size, path)
