"""Release 2's runtime, on NumPy alone."""

from typing import Any

import numpy as np

from ...numerics.batches import Array
from ...runtime.actions import ActionSet
from ...runtime.batch_controller import BatchController
from ...runtime.delays import DelayLine


def plausible_actions(bounds: Array) -> Array:
    return ActionSet(bounds, np.full(bounds.shape[1], np.inf)).plausible


class Unpickled:
    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        """A controller goes on from where it was pickled."""
        own = vars(self)
        own.update(state)
        if "_description" in own:
            own["_specification"] = own.pop("_description")
        if isinstance(self, BatchController) and "_actions" not in own:
            own["_actions"] = ActionSet(own["_bounds"], own["_max_change"])
            own["is_guarded"] = own.pop("_is_guarded", True)
            if "_pending" in own:
                own["_pending"] = DelayLine(own["_pending"])
            if "_feedback" in own:
                own["_law"] = own["_feedback"].law
