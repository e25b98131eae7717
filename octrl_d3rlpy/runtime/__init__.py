"""Controllers on NumPy alone: no torch, d3rlpy, SciPy or pickle.

Every policy is described here once, as plain arrays. ``algo.controller()`` runs that specification,
``save_policy("name.npz")`` saves it for `load`, and the C source is generated from it.

    from octrl_d3rlpy import runtime

    controller = runtime.load("heater.npz").controller()
    action = controller.step([temperature, target])
"""

from .controller import Controller, Policy
from .policy_file import load

__all__ = ["Controller", "Policy", "load"]
