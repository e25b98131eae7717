"""A control problem as the recursion takes it: a `StencilModel`, and rewards at its samples."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.linalg import in_chunks
from ..numerics.sampling import farthest_points
from ..problem.control_problem import ControlProblem
from .kernels import Kernel
from .stencil import StencilModel, mean_and_slopes
from .validation import per_column


@dataclass(frozen=True)
class Posing:
    """The stencil lies about the middle of the action bounds.

    Attributes:
        problem: Its one-step model gives the successors.
        dt: The time between logged rows.
    """

    problem: ControlProblem
    dt: float

    @property
    def middle(self) -> Tensor:
        return (self.problem.bounds[0] + self.problem.bounds[1]) / 2

    @property
    def half_range(self) -> Tensor:
        return (self.problem.bounds[1] - self.problem.bounds[0]) / 2

    def at_bounds(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Each state with each action at its top, then at its bottom; 2 m n rows of both."""
        offsets = self.half_range.diag()
        actions = self.middle + torch.cat([offsets, -offsets])
        return states.repeat(len(actions), 1), actions.repeat_interleave(len(states), 0)

    def _by_action(self, rows: Tensor) -> Tensor:
        return rows.reshape(2, len(self.middle), -1, rows[0].numel())

    def model(
        self,
        samples: Tensor,
        kernel: Kernel,
        ridge: float,
        diffusion: tuple[float, ...],
        rank: int,
        stencil: float,
    ) -> StencilModel:
        """On ``rank`` of the samples as centres, with a reach of ``stencil`` half-ranges."""
        plant, normaliser = self.problem.plant, self.problem.plant.normaliser
        states = centres_first(
            samples, per_column(kernel.length_scale, "length_scale", samples), rank
        )
        ends = self._by_action(in_chunks(plant.step, *self.at_bounds(states)))
        x = normaliser.normalise(ends.mean(0).lerp(ends, stencil).flatten(0, 2))
        successors = normaliser.denormalise(normaliser.project(x))
        survival = 1 - in_chunks(plant.termination_probability, successors)
        return StencilModel(
            states,
            self._by_action(successors),
            self._by_action(survival),
            self.middle,
            stencil * self.half_range,
            self.dt,
            kernel,
            ridge,
            diffusion,
            rank,
        )

    def rewards(self, model: StencilModel) -> tuple[Tensor, Tensor]:
        """All but the convex cost, as an affine function of the action: (N, 1) and (N, m).

        Its slope comes from a reward of the next state, or of ending the episode.
        """
        objective, step = self.problem.objective, self.problem.plant.step

        def running(states: Tensor, actions: Tensor) -> Tensor:
            reward = objective.reward(states, actions, step(states, actions))
            return reward + objective.cost(actions, states)

        earned = self._by_action(in_chunks(running, *self.at_bounds(model.states)))
        ending = self._by_action(in_chunks(objective.ending_reward, model.successors.flatten(0, 2)))
        mean, slopes = mean_and_slopes(earned, self.half_range)
        last, last_slopes = mean_and_slopes((1 - model.survival) * ending, model.reach)
        return mean + last, (slopes + last_slopes)[..., 0].T


def centres_first(samples: Tensor, widths: Tensor, rank: int) -> Tensor:
    """The samples, led by ``rank`` that cover them evenly in the kernel's metric."""
    chosen = farthest_points((samples - samples[0]) / (widths / widths[0]), rank)
    is_other = torch.ones_like(samples[:, 0], dtype=torch.bool).index_fill_(0, chosen, False)
    return torch.cat([samples[chosen], samples[is_other]])
