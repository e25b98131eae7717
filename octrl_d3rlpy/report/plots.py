"""Maps of a fitted model's value and policy over one or two of its columns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

if TYPE_CHECKING:
    from ..algo.octrl import OCTRL

Array = NDArray[np.floating]

# The most maps side by side. Further ones start a new row, which bounds the figure's width.
_PANELS_IN_A_ROW = 3


@dataclass(frozen=True)
class Coordinate:
    """A direction to plot along.

    Attributes:
        name: Its label.
        columns: One column of the observations, or the two that hold an angle's cosine and sine.
        low: Where the plot begins.
        high: Where it ends.
    """

    name: str
    columns: tuple[int, ...]
    low: float
    high: float

    def read(self, observations: Array) -> Array:
        """Its value in each observation: (n, d) to (n,)."""
        first, *second = observations[:, self.columns].T
        return np.arctan2(second[0], first) if second else first

    def write(self, observations: Array, values: Array) -> None:
        """Sets it to ``values``, shape (n,), in ``observations``, shape (n, d)."""
        parts = [np.cos(values), np.sin(values)] if len(self.columns) == 2 else [values]
        observations[:, self.columns] = np.stack(parts, axis=1)


def logged_observations(algo: "OCTRL") -> Array:
    """The sample of the data that the model keeps, in the user's columns."""
    return algo.model.columns.restore(algo.model.plant.data.sample.states).cpu().numpy()


def coordinates(algo: "OCTRL") -> list[Coordinate]:
    """The model's columns over the data's range; two that lie on the unit circle make one angle."""
    observations, names = logged_observations(algo), algo.model.columns.state
    groups: list[tuple[int, ...]] = [(i,) for i in range(len(names))]
    for i, j in combinations(range(len(names)), 2):
        pair = observations[:, [i, j]]
        on_circle = np.allclose(np.hypot(*pair.T), 1, atol=1e-3) and np.ptp(pair, axis=0).all()
        if on_circle and (i,) in groups and (j,) in groups:
            groups[groups.index((i,))] = (j, i) if names[i].lower().startswith("sin") else (i, j)
            groups.remove((j,))
    found = []
    for group in groups:
        name = _angle_name(*(names[i] for i in group)) if len(group) == 2 else names[group[0]]
        values = Coordinate(name, group, 0.0, 0.0).read(observations)
        margin = 0.0 if np.ptp(values) else 0.5
        found.append(Coordinate(name, group, values.min() - margin, values.max() + margin))
    return found


def _angle_name(cosine: str, sine: str) -> str:
    subject = cosine.removeprefix("cos")
    named = subject != cosine and sine == "sin" + subject
    return (named and subject.strip("()_ ")) or f"atan2({sine}, {cosine})"


def slice_through(algo: "OCTRL", along: Sequence[Coordinate], points: int = 161) -> Array:
    """A grid of observations, shape (points,) * len(along) + (d,).

    The columns that are not plotted are held at the logged observation of highest value.
    """
    logged = logged_observations(algo)
    ticks = np.meshgrid(*(np.linspace(c.low, c.high, points) for c in along), indexing="ij")
    grid = np.tile(logged[algo.predict_value(logged).argmax()], (ticks[0].size, 1))
    for coordinate, values in zip(along, ticks, strict=True):
        coordinate.write(grid, values.ravel())
    return grid.reshape(*ticks[0].shape, -1)


def draw_map(
    axes: Axes, along: Sequence[Coordinate], values: Array, title: str, colours: str = "viridis"
) -> None:
    """Draws values on a grid from `slice_through`: a curve over one coordinate, or an image."""
    x, *y = along
    if y:
        extent = (x.low, x.high, y[0].low, y[0].high)
        image = axes.imshow(values.T, colours, origin="lower", extent=extent, aspect="auto")
        axes.figure.colorbar(image, ax=axes)
        axes.set_ylabel(y[0].name, parse_math=False)
    else:
        axes.plot(np.linspace(x.low, x.high, len(values)), values)
    axes.set_xlabel(x.name, parse_math=False)
    axes.set_title(title, parse_math=False)


def policy_figure(algo: "OCTRL", columns: Sequence[str] | None = None) -> Figure:
    """Draws the value and each action of the policy.

    Args:
        algo: A fitted model.
        columns: One or two names from `coordinates`; by default the first two.
    """
    known = {coordinate.name: coordinate for coordinate in coordinates(algo)}
    names = list(known)[:2] if columns is None else list(columns)
    if not set(names) <= known.keys() or len(set(names)) != len(names) or len(names) not in (1, 2):
        raise ValueError(f"Choose one or two columns of {list(known)} to plot, not {names}.")
    along = [known[name] for name in names]
    grid = slice_through(algo, along)

    def on_grid(function: Callable[[Array], Array]) -> Array:
        return function(grid.reshape(-1, grid.shape[-1])).reshape(*grid.shape[:-1], -1)

    actions = on_grid(algo.predict)
    panels = [(on_grid(algo.predict_value)[..., 0], "Value", "viridis")]
    for i, name in enumerate(algo.model.columns.logged_action):
        panels.append((actions[..., i], f"Policy: {name}", "RdBu_r"))

    width, height = min(len(panels), _PANELS_IN_A_ROW), math.ceil(len(panels) / _PANELS_IN_A_ROW)
    figure = Figure(figsize=(4.8 * width, 3.8 * height), layout="constrained")
    for i, (values, title, colours) in enumerate(panels):
        axes = figure.add_subplot(height, width, i + 1)
        draw_map(axes, along, values, title, colours)
    return figure
