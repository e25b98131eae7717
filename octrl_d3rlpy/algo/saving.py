"""`load`: a ``.d3`` file as an algorithm, without running any code from the file."""

import json
from contextlib import suppress
from typing import cast

from d3rlpy.base import DeviceArg, LearnableConfigWithShape

from ..files import PathLike
from ..storage.container import read_container
from ..storage.model_file import FORMAT as FORMAT
from ..storage.model_file import loads
from .config import DiscreteOCTRLConfig, OCTRLConfig
from .impl import OCTRLImpl
from .octrl import OCTRL


def load(path: PathLike, device: DeviceArg = None) -> OCTRL:
    """Loads a model written by ``algo.save`` or by ``d3rlpy.base.dump_learnable``.

    ``d3rlpy.load_learnable`` reads the same files. Unlike it, this explains a damaged file and
    never unpickles code.

    Args:
        path: A ``.d3`` file.
        device: Where to put the model, as in ``OCTRLConfig.create``.

    Raises:
        ValueError: The file is damaged, from another algorithm or from a newer release.

    Examples:
        >>> algo.save("tank.d3")
        >>> load("tank.d3").choices == algo.choices
        True
    """
    content, config = read_container(path)
    kind = None
    with suppress(ValueError, KeyError, TypeError):  # Damaged settings are explained below.
        kind = json.loads(config)["config"]["type"]
    if kind not in (None, OCTRLConfig.get_type(), DiscreteOCTRLConfig.get_type()):
        raise ValueError(f"{path} is another algorithm's model. Use d3rlpy.load_learnable.")
    # The model goes first: its version tells whether the config can be understood.
    model = loads(content, name=str(path))
    try:
        shaped = LearnableConfigWithShape.deserialize(config)
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"The settings in {path} cannot be read: {error}") from error
    algo = cast(OCTRL, shaped.create(device))
    impl = cast(OCTRLImpl, algo.impl)
    impl.adopt(model and model.to(impl.device))
    return algo
