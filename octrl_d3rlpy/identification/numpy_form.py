"""Fitted models as the runtime's plain arrays."""

import numpy as np
from torch import Tensor

from ..numerics.batches import Array
from ..numerics.features import KNOTS
from ..numerics.learned_features import LearnedFeatures
from ..numerics.network import Network
from ..numerics.projection_pursuit import PursuitFeatures
from ..numerics.ridge import Regression
from ..runtime.functions import Expansion, Perceptron, Ramps
from ..runtime.one_step import OneStepModel
from .plant import PlantModel


def arrays(*tensors: Tensor) -> list[Array]:
    """Copies, which outlive the tensors' buffers."""
    return [tensor.detach().cpu().numpy().copy() for tensor in tensors]


def fields_of(record: object, names: str) -> dict[str, Array]:
    return {name: arrays(getattr(record, name))[0] for name in names.split()}


def numpy_network(network: Network) -> Perceptron:
    return Perceptron(tuple(layer.astype(np.float32) for layer in arrays(*network.layers)))


def numpy_expansion(model: Regression) -> Expansion:
    """Of the state alone, with each action's gains as further outputs."""
    features, (constant, polynomial, weights) = model.design.features, arrays(*model.raw_weights)
    metric, centres = arrays(features.metric, features.centres)
    if isinstance(features, PursuitFeatures):
        ramps = Ramps(**fields_of(features, "shift signed radial"))
        return Expansion(constant, polynomial, metric, centres, weights, ramps=ramps)
    if not isinstance(features, LearnedFeatures):
        return Expansion(constant, polynomial, metric, centres, weights)
    network = numpy_network(features.network)
    return Expansion(constant, polynomial, metric, centres, weights, network, features.bounded)


def numpy_model(plant: PlantModel) -> OneStepModel:
    normaliser, mean = plant.normaliser, plant.dynamics.mean
    return OneStepModel(
        affine=numpy_expansion(mean),
        knots=np.array({"none": (), "hinges": KNOTS}[mean.design.curve]),
        curve=arrays(mean.curve_weights)[0],
        squared_radius=plant.coverage.squared_radius,
        **fields_of(normaliser, "centre radius action_centre action_radius floor ceiling"),
        **fields_of(normaliser.manifold, "hessians slopes offsets mobility"),
        **fields_of(plant.coverage, "landmarks"),
    )
