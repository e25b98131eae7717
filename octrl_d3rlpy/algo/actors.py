"""A user's own controller, as the closed loop takes it."""

import copy
from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from ..numerics.batches import Array
from ..signals.columns import Columns
from ..simulation.closed_loop import Actor
from .arrays import on_tensors


@runtime_checkable
class Steppable(Protocol):
    """A controller of one plant that keeps what it has seen, as `Controller` does."""

    def reset(self) -> Any: ...

    def step(self, observation: Any) -> Any: ...


def function_actor(function: Callable[[Array], Any], actions: int) -> Actor:
    """Of a function of a batch of observations, which keeps no state."""
    act = on_tensors(function, (actions,), "The policy")
    return lambda _: lambda observations, preview=None: act(torch.from_numpy(observations)).numpy()


def steppable_actor(controller: Steppable, actions: int) -> Actor:
    """Each simulated plant gets a copy of the controller, which itself is left as it is."""

    looks_ahead = "preview" in signature(controller.step).parameters

    def start(applied: Array | None) -> Callable[..., Array]:
        copies: list[Any] = []

        def step(observations: Array, preview: Array | None) -> Array:
            for run in range(len(copies), len(observations)):
                copies.append(_started(controller, None if applied is None else applied[run]))
            found = [
                own.step(row, preview=preview[run].copy())
                if looks_ahead and preview is not None
                else own.step(row)
                for run, (own, row) in enumerate(zip(copies, observations, strict=True))
            ]
            return np.array([_action(action, actions) for action in found])

        def act(observations: Array, preview: Array | None = None) -> Array:
            return function_actor(partial(step, preview=preview), actions)(None)(observations)

        return act

    return start


def in_logged_terms(actor_of: Callable[[int], Actor], columns: Columns) -> Actor:
    """Of a controller that takes and gives actions as the log has them, given their width."""
    actor = actor_of(len(columns.logged_action))

    def start(applied: Array | None) -> Callable[..., Array]:
        act = actor(None if applied is None else columns.as_logged(applied))
        return lambda *shown: columns.one_hot(act(*shown), "The policy's action")

    return start if columns.choices else actor


def _started(controller: Steppable, applied: Array | None) -> Steppable:
    try:
        own: Any = copy.deepcopy(controller)
    except Exception as error:  # A port, a lock or a file can fail in any way.
        raise ValueError(
            f"The policy runs on many simulated plants at once, so it must be copied, and that "
            f"failed: {error}. Give its control law alone, with no connection to the machine."
        ) from error
    first = next(iter(signature(own.reset).parameters.values()), None)
    action = None if applied is None else applied.copy()
    if first is None or first.kind in (first.VAR_POSITIONAL, first.VAR_KEYWORD):
        own.reset()
    elif first.kind is first.KEYWORD_ONLY:
        own.reset(**({"action": action} if first.name == "action" else {}))
    elif action is None and first.default is not first.empty:
        own.reset()
    else:
        own.reset(action)
    return own


def _action(returned: Any, size: int) -> Array:
    action = np.ravel(returned)
    if action.size != size or action.dtype.kind not in "biuf":
        raise ValueError(
            f"The policy's step must return {size} number{'s' * (size > 1)}, one for each action, "
            f"not {returned!r}."
        )
    return action
