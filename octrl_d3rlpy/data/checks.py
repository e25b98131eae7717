"""The data check before each fit: repair with a warning, or refuse with the cause."""

from ..core.transitions import Transitions
from .columns import Columns
from .findings import DataWarning

__all__ = ["DataWarning", "check"]


def check(
    transitions: Transitions, columns: Columns, require_exploration: bool = True
) -> Transitions:
    """Returns the transitions that can be trusted, or raises `ValueError`."""
    if require_exploration and (transitions.actions == transitions.actions[0]).all():
        raise ValueError(
            f"The action ({', '.join(columns.action)}) never varies, so the effect of acting "
            "cannot be learned. Log a run in which it does."
        )
    return transitions
