"""Checks on what a caller hands to the paper's method."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import psutil
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .regressors import Estimator

Array: TypeAlias = Tensor | ArrayLike
# A function of states (n, d), or else its values at the model's own samples.
StateFunction: TypeAlias = Callable[[Tensor], Array] | Array

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def as_matrix(
    values: Array, name: str, rows: int | None = None, columns: int | None = None
) -> Tensor:
    """A finite float64 copy of shape (rows, columns); a vector is read as one column."""
    if not isinstance(values, Tensor):
        values = torch.from_numpy(np.array(values, dtype=np.float64))
    matrix = values.detach().to(torch.float64, copy=True)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if (
        matrix.ndim != 2
        or matrix.numel() == 0
        or rows not in (None, matrix.shape[0])
        or columns not in (None, matrix.shape[1])
    ):
        raise ValueError(
            f"{name} must have shape ({rows or 'n'}, {columns or 'columns'}), one row per "
            f"sample; got {tuple(values.shape)}."
        )
    if not matrix.isfinite().all():
        row = int((~matrix.isfinite()).nonzero()[0, 0])
        raise ValueError(f"{name} has NaN or infinity in row {row}. Repair or remove that row.")
    return matrix


def values_at(function: StateFunction, states: Tensor, name: str, columns: int = 1) -> Tensor:
    """A function's values at ``states``, shape (n, columns)."""
    values = function(states.clone()) if callable(function) else function
    return as_matrix(values, name, len(states), columns).to(states.device)


def as_number(value: Any, name: str, *, zero: bool = False) -> float:
    """A finite float that is positive, or also zero if that is allowed."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf or not (zero or value):
        raise ValueError(
            f"{name} must be a {'nonnegative' if zero else 'positive'} number, not {value!r}."
        )
    return float(value)


def require_known(name: str, given: str, known: Collection[str]) -> None:
    if given not in known:
        raise ValueError(f"{name} must be one of {', '.join(known)}; got {given!r}.")


def per_column(value: float | Sequence[float], name: str, states: Tensor) -> Tensor:
    """A setting with one entry for each column of the states, shape (d,)."""
    entries = states.new_tensor(value).reshape(-1)
    if len(entries) not in (1, states.shape[1]):
        raise ValueError(
            f"{name} has {len(entries)} entries for {states.shape[1]} state columns. "
            "Give one number, or one per column."
        )
    return entries.expand(states.shape[1])


def require_memory(estimator: Estimator, samples: int, device: torch.device) -> None:
    """Refuses, before anything is allocated, more samples than there is memory for."""
    needed, free = estimator.memory(samples), free_memory(device)
    if needed > free:
        fitting = samples
        while fitting > 1 and estimator.memory(fitting) > free:
            fitting = int(0.9 * fitting)
        raise ValueError(
            f"{estimator} needs about {needed / 1e9:,.1f} GB for {samples:,} samples, and "
            f"{free / 1e9:,.1f} GB is free. Set max_samples to at most {fitting:,} (the paper "
            'uses 8,000), or use the Nystrom estimator with a modest rank, or method="auto".'
        )


def free_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    free = psutil.virtual_memory().available
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # No container, or one without a limit.
            free = min(free, int(Path(limit).read_text()) - psutil.Process().memory_info().rss)
    return free
