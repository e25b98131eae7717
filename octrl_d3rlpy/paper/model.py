"""The reward-free operator world model: the generator, split into A and B (Algorithm 1)."""

from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Self

import torch
from torch import Tensor

from ..records import record
from .generator import Generator, WorldModel
from .kernels import Kernel, SquaredExponential
from .regressors import Estimator, KernelRidge, RegressionProblem
from .validation import (
    Array,
    StateFunction,
    as_matrix,
    as_number,
    per_column,
    require_memory,
    values_at,
)


class Operators(Generator):
    """The matrices of Algorithm 1.

    Attributes:
        inputs: The actions taken at the centres, the paper's U, shape (k, m).
    """

    def __init__(self, design: RegressionProblem, estimator: Estimator) -> None:
        require_memory(estimator, len(design.states), design.states.device)
        centres, self.regress, self.A = estimator.fit(design)
        self.centres, self.inputs = design.states[centres], design.actions[centres]
        self.basis = design.state_gram(centres)
        self.origin = torch.zeros_like(design.actions[0])

    def B(self, value: Tensor) -> Tensor:
        """``[diag(U e_i) A v]_i``: the costate's coefficients, (k, m), from the value's, (k, 1)."""
        return self.inputs * (self.A @ value)

    def closed_loop(self, actions: Tensor, moved: Tensor) -> Tensor:
        """``(A + P^pi B) v``, given ``moved = A v`` and the policy's actions at the samples."""
        steered = sum(
            action[:, None] * (self.basis @ (column[:, None] * moved))
            for action, column in zip(actions.T, self.inputs.T, strict=True)
        )
        return moved + self.regress(torch.as_tensor(steered))

    def under(self, actions: Tensor, functions: Tensor) -> Tensor:
        return self.closed_loop(actions, self.A @ functions)


@record("OperatorModel")
@dataclass(frozen=True, eq=False)
class OperatorModel(WorldModel):
    """The generator of ``ds = (f(s) + G(s) a) dt + sqrt(2 diffusion) dW``, learned from samples.

    Make one with `fit`. It is saved as its samples and settings; after a load, its matrices are
    rebuilt when first needed.

    Examples:
        >>> model = OperatorModel.fit(*samples, kernel=SquaredExponential(10), ridge=1e-10)
        >>> round(model.drift([[0.5]], [[2.0]]).item(), 2)
        1.5
    """

    states: Tensor = field(repr=False)
    actions: Tensor = field(repr=False)
    derivatives: Tensor = field(repr=False)
    kernel: Kernel
    ridge: float
    diffusion: float
    estimator: Estimator

    @classmethod
    def fit(
        cls,
        states: Array,
        actions: Array,
        derivatives: Array,
        *,
        kernel: Kernel | None = None,
        ridge: float = 1e-7,
        diffusion: float = 0.01,
        estimator: Estimator | None = None,
        max_samples: int | None = None,
        seed: int = 0,
    ) -> Self:
        """Learns the generator. No reward is needed, and the data are used unscaled.

        Args:
            states: Shape (N, d), as an array or a tensor. A vector is read as one column.
            actions: Shape (N, m).
            derivatives: The states' time derivatives, shape (N, d).
            kernel: By default squared exponential, as wide as `typical_distance`.
            ridge: The paper's gamma.
            diffusion: The paper's epsilon.
            estimator: By default `KernelRidge`.
            max_samples: Fit on a random subsample of at most this many rows.
            seed: Chooses that subsample.

        Examples:
            >>> model = OperatorModel.fit(*samples, ridge=1e-10, diffusion=0.01)
        """
        states = as_matrix(states, "states")
        actions = as_matrix(actions, "actions", len(states)).to(states.device)
        derivatives = as_matrix(derivatives, "derivatives", *states.shape).to(states.device)
        if max_samples is not None:
            if not isinstance(max_samples, Integral) or max_samples < 1:
                raise ValueError(f"max_samples must be a positive integer, not {max_samples!r}.")
            order = torch.randperm(len(states), generator=torch.Generator().manual_seed(seed))
            rows = order[:max_samples].sort().values
            states, actions, derivatives = states[rows], actions[rows], derivatives[rows]
        kernel = kernel or SquaredExponential(typical_distance(states))
        estimator = estimator or KernelRidge()
        if not isinstance(kernel, Kernel) or not isinstance(estimator, Estimator):
            raise ValueError(
                "Pass a kernel such as Matern(1.0) and an estimator such as Nystrom(500); "
                f"got {kernel!r} and {estimator!r}."
            )
        per_column(kernel.length_scale, "length_scale", states)
        ridge, diffusion = as_number(ridge, "ridge"), as_number(diffusion, "diffusion", zero=True)
        model = cls(states, actions, derivatives, kernel, ridge, diffusion, estimator)
        _ = model.operators
        return model

    @cached_property
    def operators(self) -> Operators:
        """The factorised matrices, shared by every reward solved on this model."""
        samples = self.states, self.actions, self.derivatives
        return Operators(
            RegressionProblem(*samples, self.kernel, self.ridge, self.diffusion), self.estimator
        )

    def drift(self, states: Array, actions: Array) -> Tensor:
        """The estimate of ``f(s) + G(s) a`` at states (n, d) and actions (n, m), shape (n, d).

        Examples:
            >>> round(model.drift([[1.0]], [[0.0]]).item(), 2)
            -1.0
        """
        return self.features(states, actions) @ self.operators.regress(self.derivatives)

    def generator(self, observable: StateFunction, states: Array, actions: Array) -> Tensor:
        """The estimate of ``grad phi . (f + G a) + diffusion * laplacian phi``, shape (n,).

        Args:
            observable: The function phi of the state, or its values at the model's samples.
            states: Shape (n, d).
            actions: Shape (n, m).

        Examples:
            >>> round(model.generator(lambda s: s[:, 0] ** 2, [[0.5]], [[2.0]]).item(), 2)
            1.52
        """
        phi = self.operators.regress(values_at(observable, self.states, "The observable"))
        return (self.features(states, actions) @ (self.operators.A @ phi))[:, 0]

    def features(self, states: Array, actions: Array) -> Tensor:
        """``k_S(s, s_j) (1 + a . a_j)`` for each centre j, shape (n, k)."""
        states = self.as_states(states)
        actions = as_matrix(actions, "actions", len(states), self.actions.shape[1]).to(states)
        operators = self.operators
        return self.kernel(states, operators.centres) * (1 + actions @ operators.inputs.T)

    def basis_at(self, states: Tensor, centres: Tensor) -> Tensor:
        return self.kernel(states, centres)


def typical_distance(states: Tensor) -> float:
    """The root-mean-square distance between two samples, or 1 if they all coincide."""
    return float((2 * states.var(0, correction=0).sum()).sqrt()) or 1.0
