"""Fitted objects as plain values, so that saving one never pickles code.

Every fitted object in ``core`` is a frozen dataclass marked with `record`. `pack` turns a tree of
them into dicts, lists, tensors and scalars, which ``torch.load(weights_only=True)`` accepts.
Class and field names are therefore part of the model file format.
"""

import sys
from dataclasses import fields
from typing import Any, TypeVar, cast

import numpy as np
import torch

T = TypeVar("T")

_TAG = "__record__"
_RECORDS: dict[str, type] = {}


def record(cls: type[T]) -> type[T]:
    """Marks a dataclass as savable under its class name."""
    _RECORDS[cls.__name__] = cls
    return cls


def pack(value: Any) -> Any:
    """Converts a tree of records to plain values, with every tensor on the CPU."""
    if _RECORDS.get(type(value).__name__) is type(value):
        packed = {f.name: pack(getattr(value, f.name)) for f in fields(cast(Any, value)) if f.init}
        return pack({_TAG: type(value).__name__}) | {pack(k): v for k, v in packed.items()}
    if isinstance(value, torch.Tensor):
        # A view would drag its whole storage into the file.
        return value.detach().cpu().clone(memory_format=torch.contiguous_format)
    if isinstance(value, dict):
        return {pack(key): pack(item) for key, item in value.items()}
    if isinstance(value, str):
        # Pickle writes equal strings once only if they are the same object; files must not differ.
        return sys.intern(value)
    if isinstance(value, list | tuple):
        return type(value)(pack(item) for item in value)
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float):
        return value
    raise TypeError(f"Cannot save a {type(value).__name__}: it is not a record or a plain value.")


def unpack(value: Any, device: torch.device | str = "cpu") -> Any:
    """Rebuilds what `pack` took apart, with every tensor on ``device``."""
    if isinstance(value, torch.Tensor):
        return value.to(device)
    if isinstance(value, list | tuple):
        return type(value)(unpack(item, device) for item in value)
    if not isinstance(value, dict):
        return value
    items = {key: unpack(item, device) for key, item in value.items() if key != _TAG}
    if _TAG not in value:
        return items
    if value[_TAG] not in _RECORDS:
        raise ValueError(
            f"The model holds a {value[_TAG]!r}, which this release does not know. "
            "Upgrade octrl-d3rlpy."
        )
    return _RECORDS[value[_TAG]](**items)
