"""Feedback policies as the runtime's plain arrays."""

import numpy as np

from ..identification.plain import arrays, fields_of, plain_expansion, plain_network
from ..runtime.laws import KernelLaw, Law, LinearLaw, NetworkLaw, SwitchingLaw, TableLaw
from .base import Policy
from .kernel import KernelFunction
from .linear import LQRPolicy
from .network import NetworkPolicy
from .switching import SwitchingPolicy
from .tabular import TabularPolicy

# One node in this many gives the usual distance to the last neighbour.
_STRIDE = 50


def plain_law(policy: Policy) -> Law:
    match policy:
        case LQRPolicy():
            return _linear(policy)
        case TabularPolicy():
            return _table(policy)
        case KernelFunction():
            return KernelLaw(
                function=plain_expansion(policy.model),
                **fields_of(policy.normaliser, "centre radius"),
                **fields_of(policy, "low high"),
            )
        case NetworkPolicy():
            return NetworkLaw(
                network=plain_network(policy.network),
                **fields_of(policy, "least most centre spread low high"),
            )
        case SwitchingPolicy():
            return SwitchingLaw(
                global_law=plain_law(policy.global_policy),
                regulator=_linear(policy.regulator),
                level=policy.switch_level,
                **fields_of(policy.regulator, "centre norm"),
            )
    raise TypeError(f"A {type(policy).__name__} has no plain form.")


def _linear(policy: LQRPolicy) -> LinearLaw:
    return LinearLaw(**fields_of(policy, "gain offset low high"))


def _table(policy: TabularPolicy) -> TableLaw:
    nodes = policy.nodes
    points, actions = arrays(nodes.points, policy.actions)
    distances = nodes.nearest(nodes.points[::_STRIDE], nodes.neighbours)[0]
    spacing = max(float(distances[:, -1].median()), 1e-6)
    # The search is quickest along the column in which the fullest slab is the emptiest.
    ranked = np.sort(points, axis=0).T
    fullest = [(keys.searchsorted(keys + spacing) - np.arange(len(keys))).max() for keys in ranked]
    order = points[:, axis := int(np.argmin(fullest))].argsort(kind="stable")
    return TableLaw(
        points=points[order],
        axis=axis,
        actions=actions[order],
        neighbours=distances.shape[1],
        spacing=spacing,
        **fields_of(nodes, "scale shift"),
    )
