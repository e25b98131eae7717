"""Dry friction: a force against the direction of motion, whatever the speed.

A linear model takes it for damping. What that leaves in the errors is looked for by a score test.
"""

from dataclasses import replace

import numpy as np

from ...numerics.batches import Array
from ...numerics.linear_systems import step_response
from .prediction_error import Criterion, Estimate

# Rows over which a sensor's motion is taken, so that its noise seldom decides the direction.
_ROWS = 2
# The share of a linear model's squared errors that friction must explain.
_EXPLAINED = 0.02
# Rows after a step at which an action's effect shows which sensor it moves, and which way.
_LEAD = 60
# The factor by which the effect has grown in as many rows again, if the sensor reads a position.
# Any other sensor may leave such errors by being merely nonlinear.
_COASTING = 1.5


def rubbing_actions(criterion: Criterion, linear: Estimate) -> tuple[int, ...]:
    """Those that work against friction."""
    (index, _), model, signals = criterion.segments, linear.model, criterion.signals
    run = criterion.run(model, linear.states[index[0]])
    spread = np.sqrt(criterion.variances(run))
    errors = run.errors / spread
    tangent = model.mean_tangent(linear.states[:1], signals.actions[:1], signals.disturbances[:1])
    earlier = np.arange(len(signals)) - np.minimum(signals.age, _ROWS)
    motion, found = signals.outputs - signals.outputs[earlier], []

    def answer(pushes: Array) -> Array:
        """The errors, were these the actions, with no dead time and no other signal."""
        quiet = replace(signals, outputs=0 * motion, actions=pushes)
        prompt, still = replace(model, dead_time=0), 0 * linear.states[index[0]]
        return replace(criterion, signals=quiet).run(prompt, still).errors

    def explained(pushes: Array, unpushed: Array) -> float:
        """The share of the squared errors; negative if that takes the opposite pushes."""
        term = (answer(pushes) - unpushed) / spread
        pull = np.vdot(term, errors)
        return pull * abs(pull) / (np.vdot(term, term) * criterion.count + 1e-300)

    sooner, later = (step_response(*tangent, rows) for rows in (_LEAD, 2 * _LEAD))
    for action, gains in enumerate(sooner.T):
        sensor, pushes = np.abs(gains).argmax(), np.zeros_like(signals.actions)
        if abs(later[sensor, action]) < _COASTING * abs(gains[sensor]):
            continue
        unpushed = answer(pushes)
        pushes[:, action] = np.sign(gains[sensor] * motion[:, sensor])
        # A gain that follows a disturbance leaves errors of much the same shape.
        own = signals.delayed(model.dead_time) * np.eye(pushes.shape[1])[action]
        rivals = (abs(explained(own * each[:, None], unpushed)) for each in signals.disturbances.T)
        if explained(pushes, unpushed) > max([_EXPLAINED, *rivals]):
            found.append(action)
    return tuple(found)
