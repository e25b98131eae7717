"""Fitted objects as plain values, so that saving one never pickles code.

Every fitted object is a frozen dataclass marked with `record`. `pack` turns a tree of them into
dicts, lists, tensors and scalars, which ``torch.load(weights_only=True)`` accepts. Tags and field
names are therefore part of the model file format; class names and modules are not.

Marking a class needs no torch, so that logs can be read without it.
"""

import sys
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    import torch

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

#: The key under which a packed record holds its tag.
TAG = "__record__"
#: The metadata of a field that lives in memory only, such as a user's function. It loads as None.
UNSAVED = MappingProxyType({"saved": False})

# The tag of a NumPy array, which is saved as a tensor and stays on the CPU.
_ARRAY = "ndarray"

_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}
_READERS: dict[str, Callable[..., Any]] = {}


def record(tag: str) -> Callable[[type[T]], type[T]]:
    """Marks a dataclass as savable under ``tag``, which no other class may have.

    Its pickles and copies also leave out whatever it has cached.
    """

    def register(cls: type[T]) -> type[T]:
        taken = _CLASSES.get(tag, cls)
        # A reloaded module registers its classes again.
        if (taken.__module__, taken.__qualname__) != (cls.__module__, cls.__qualname__):
            raise TypeError(f"The tag {tag!r} belongs to {taken.__qualname__}. Choose another.")
        _CLASSES[tag], _TAGS[cls] = cls, tag
        cls.__getstate__ = _lasting_state  # type: ignore[method-assign]
        return cls

    return register


def reader(tag: str) -> Callable[[F], F]:
    """Marks a function that makes today's object from the fields of an older format's record."""

    def register(function: F) -> F:
        _READERS[tag] = function
        return function

    return register


def _lasting_state(self: Any) -> dict[str, Any]:
    unsaved = {field.name for field in fields(self) if field.metadata == UNSAVED}
    return {
        name: None if name in unsaved else value
        for name, value in vars(self).items()
        if not isinstance(getattr(type(self), name, None), cached_property)
    }


def class_of(tag: str) -> type:
    return _CLASSES[tag]


def tag_of(cls: type) -> str | None:
    return _TAGS.get(cls)


def schema() -> dict[str, list[str]]:
    """The saved fields of every record that has been imported, by tag."""
    return {tag: _saved_fields(cls) for tag, cls in sorted(_CLASSES.items())}


def _saved_fields(cls: Any) -> list[str]:
    return [field.name for field in fields(cls) if field.init and field.metadata != UNSAVED]


def pack(tree: Any, *, keep_unsaved: bool = False) -> Any:
    """Converts a tree of records to plain values, with a copy of every tensor on the CPU.

    A record that appears twice becomes one dict, which a pickle then holds once.
    """
    import torch

    packed: dict[int, dict[str, Any]] = {}

    def visit(value: Any) -> Any:
        if type(value) in _TAGS:
            if id(value) not in packed:
                saved = {name: getattr(value, name) for name in _saved_fields(value)}
                packed[id(value)] = visit({TAG: _TAGS[type(value)]} | saved)
                for field in fields(value) if keep_unsaved else ():
                    if field.metadata == UNSAVED:
                        packed[id(value)][field.name] = getattr(value, field.name)
            return packed[id(value)]
        if isinstance(value, torch.Tensor):
            # A view would drag its whole storage into the file.
            return value.detach().cpu().clone(memory_format=torch.contiguous_format)
        if isinstance(value, np.ndarray):
            return visit({TAG: _ARRAY, "values": torch.from_numpy(value.copy())})
        if isinstance(value, dict):
            return {visit(key): visit(item) for key, item in value.items()}
        if isinstance(value, str):
            # Pickle writes equal strings once only if they are one object; files must not differ.
            return sys.intern(str(value))
        if isinstance(value, list | tuple):
            return type(value)(visit(item) for item in value)
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, bool | int | float):
            return value
        raise TypeError(f"Cannot save a {type(value).__name__}: it is no record or plain value.")

    return visit(tree)


def unpack(
    tree: Any, device: "torch.device | str" = "cpu", substitutes: Mapping[type, type] | None = None
) -> Any:
    """Rebuilds what `pack` took apart.

    Args:
        tree: The plain values.
        device: Where to put every tensor.
        substitutes: Subclasses to build in place of some record classes.
    """
    import torch

    built: dict[int, Any] = {}

    def visit(value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            return value.to(device)
        if isinstance(value, list | tuple):
            return type(value)(visit(item) for item in value)
        if not isinstance(value, dict):
            return value
        if value.get(TAG) == _ARRAY:
            return value["values"].numpy()
        if id(value) in built:
            return built[id(value)]
        items = {key: visit(item) for key, item in value.items() if key != TAG}
        if TAG not in value:
            return items
        if value[TAG] in _READERS:
            return _READERS[value[TAG]](**items)
        if value[TAG] not in _CLASSES:
            raise ValueError(
                f"The model holds a {value[TAG]!r}, which this release does not know. "
                "Upgrade octrl-d3rlpy."
            )
        cls = _CLASSES[value[TAG]]
        built[id(value)] = (substitutes or {}).get(cls, cls)(**items)
        return built[id(value)]

    return visit(tree)


def copy_to(tree: T, device: "torch.device | str") -> T:
    """A copy of a tree of records on ``device``, with nothing cached."""
    return unpack(pack(tree, keep_unsaved=True), device)
