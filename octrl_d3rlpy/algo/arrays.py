"""The border between the user's NumPy arrays and the model's float64 tensors."""

from collections.abc import Callable
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..signals.columns import Columns

Array = NDArray[np.floating[Any]]

#: Rows evaluated at once: enough to amortise the calls, few enough for features to stay in cache.
CHUNK = 512


def as_batch(values: Any, width: int, name: str) -> Array:
    """Checks that ``values`` is a finite batch of shape (n, width), and copies it to float64."""
    try:
        batch = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be numbers of shape (batch, {width}). If it came from env.reset(), "
            "unpack it first: observation, info = env.reset(), then pass observation[None]."
        ) from None
    if batch.ndim != 2 or batch.shape[1] != width:
        fix = " For a single one, add the batch axis: x[None]." if batch.shape == (width,) else ""
        raise ValueError(f"{name} must have shape (batch, {width}), not {batch.shape}.{fix}")
    if not np.isfinite(batch).all():
        row, column = np.argwhere(~np.isfinite(batch))[0]
        raise ValueError(f"{name} has NaN or infinity in row {row}, column {column}.")
    return batch


def as_run(observations: Any, actions: Any, warmup: Any, columns: Columns) -> tuple[Array, Array]:
    """Checks the arguments of a free run, and copies them; later readings become zero."""
    if not isinstance(warmup, Integral) or int(warmup) < 1:
        raise ValueError(f"warmup must be a whole number of rows, at least 1, not {warmup!r}.")
    with suppress(TypeError, ValueError, IndexError):  # `as_batch` explains.
        observations = np.array(observations, dtype=np.float64)
        observations[int(warmup) :, columns.sensors] = 0
    actions = columns.one_hot(actions, "actions") if columns.choices else actions
    rows, taken = (
        as_batch(observations, len(columns.state), "observations"),
        as_batch(actions, len(columns.action), "actions"),
    )
    if len(rows) != len(taken):
        raise ValueError(f"There are {len(rows)} observations but {len(taken)} actions.")
    return rows, taken


def as_sizes(size: Any, count: int) -> Array | None:
    """Checks a step's size, which is one number or one for each action, and gives each its own."""
    if size is None:
        return None
    with suppress(TypeError, ValueError):
        sizes = np.broadcast_to(np.array(size, dtype=np.float64), count)
        if (np.isfinite(sizes) & (sizes > 0)).all():
            return sizes
    raise ValueError(
        f"size must be a positive number, or a list of {count}, one for each action, not {size!r}."
    )


def evaluate(function: Callable[..., Tensor], device: str, *batches: Array) -> Array:
    """Applies a tensor function to float64 batches, `CHUNK` rows at a time."""
    rows = len(batches[0])
    if rows > CHUNK:
        chunks = ([batch[i : i + CHUNK] for batch in batches] for i in range(0, rows, CHUNK))
        return np.concatenate([evaluate(function, device, *chunk) for chunk in chunks])
    with torch.inference_mode():
        if device.startswith("cpu"):
            return function(*map(torch.from_numpy, batches)).numpy()
        return function(*(torch.from_numpy(batch).to(device) for batch in batches)).cpu().numpy()


def on_tensors(
    function: Callable[[Array], Any], shape: tuple[int, ...], name: str, finite: bool = True
) -> Callable[[Tensor], Tensor]:
    """Wraps a user's NumPy function of a batch, checking that each row gives a ``shape``."""

    def wrapped(observations: Tensor) -> Tensor:
        batch = observations.cpu().numpy().copy()  # The function is free to write in it.
        with np.errstate(all=None if finite else "ignore"):
            result = np.array(function(batch), dtype=np.float64)
        expected = (len(batch), *shape)
        # (n,) and (n, 1) both say one number a row.
        alike = [(len(batch),), (len(batch), 1)] if shape in ((), (1,)) else [expected]
        if result.shape not in alike:
            raise ValueError(
                f"{name} must map observations of shape {batch.shape} to shape {expected}, "
                f"not {result.shape}. Column i of the batch is observations[:, i]."
            )
        if finite and not np.isfinite(result).all():
            row = np.argwhere(~np.isfinite(result))[0, 0]
            raise ValueError(f"{name} is NaN or infinite at {observations[row].tolist()}.")
        return torch.from_numpy(result.reshape(expected)).to(observations.device)

    return wrapped
