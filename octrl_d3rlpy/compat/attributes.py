"""Gives today's classes and functions the members and arguments that `members` lists."""

from collections.abc import Callable
from dataclasses import fields
from functools import cache, partial, wraps
from importlib import import_module
from operator import attrgetter
from types import ModuleType
from typing import Any

from .members import ADAPTED, ALIASES, CALLS, FIELDS, KEYWORDS, REBUILT, IsOld

ROOT = "octrl_d3rlpy."
Function = Callable[..., Any]

# It may be the first module that a pickled model imports.
_MODEL_FILE = "storage.model_file"
_PLACES = (*FIELDS, *REBUILT, *ALIASES, *(row[0] for row in ADAPTED), *KEYWORDS, *CALLS)
#: The modules that `amend` changes.
AMENDED = frozenset({_MODEL_FILE, *(place.partition(":")[0] for place in _PLACES)})


def install() -> None:
    """Registers every record, and the readers of the older formats."""
    import_module(f"{ROOT}compat.formats")


def find(place: str) -> Any:
    """Imports what is at a place."""
    module, _, path = place.partition(":")
    return _below(import_module(ROOT + module), path)


def amend(module: ModuleType) -> None:
    """Applies the tables to a module that has just run. No adapter is imported until it is used."""
    name = module.__name__.removeprefix(ROOT)

    def here(table: Any) -> list[Any]:
        rows = table.items() if isinstance(table, dict) else table
        return [(p.partition(":")[2], *rest) for p, *rest in rows if p.startswith(f"{name}:")]

    for path, (adapter, tests) in here(CALLS):
        _wrap(module, path, partial(_diverting, adapter, tests))
    for path, pairs in here(KEYWORDS):
        _wrap(module, path, partial(_renaming, _pairs(pairs)))
    for path, pairs in here(FIELDS):
        _rename_fields(getattr(module, path), _pairs(pairs))
    for path, aliases in here(ALIASES):
        for old, new in aliases.items():
            setattr(getattr(module, path), old, _Alias(new))
    for path, adapters, members in here(ADAPTED):
        for member in members.split():
            setattr(getattr(module, path), member, _Adapted(adapters, member))
    for place in FIELDS.keys() | REBUILT.keys():
        home, _, path = place.partition(":")
        if home == name and not issubclass(cls := getattr(module, path), tuple):
            old_fields = {*_pairs(FIELDS.get(place, "")), *REBUILT.get(place, "").split()}
            cls.__setstate__ = _restoring(old_fields)
    if name == _MODEL_FILE:
        _wrap(module, "migrate", _installing)


def _pairs(text: str) -> dict[str, str]:
    return dict(pair.split("=") for pair in text.split())


def _below(owner: Any, path: str) -> Any:
    """Follows ``a.b``, or ``a.b(old=new)`` to a function that then takes those keywords too."""
    path, _, pairs = path.removesuffix(")").partition("(")
    found = attrgetter(path)(owner)
    return _renaming(_pairs(pairs), found) if pairs else found


class _Alias:
    def __init__(self, path: str) -> None:
        self._path = path

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is not None:
            return _below(instance, self._path)
        try:
            return _below(owner, self._path)
        except AttributeError:  # Only an instance has it.
            return self


class _Adapted:
    def __init__(self, adapters: str, name: str) -> None:
        self._adapters, self._name = adapters, name

    def __get__(self, instance: Any, owner: type) -> Any:
        return vars(_adapter(self._adapters))[self._name].__get__(instance, owner)


@cache
def _adapter(place: str) -> Any:
    return find(f"compat.{place}")


def _wrap(owner: Any, path: str, wrapper: Callable[[Function], Function]) -> None:
    *parents, name = path.split(".")
    owner = getattr(owner, parents[0]) if parents else owner
    if isinstance(function := vars(owner)[name], classmethod | staticmethod):
        setattr(owner, name, type(function)(wrapper(function.__func__)))
    else:
        setattr(owner, name, wrapper(function))


def _renaming(renamed: dict[str, str], function: Function) -> Function:
    """An old keyword overrides the new, since ``dataclasses.replace`` passes both."""

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if keywords:
            for old in renamed.keys() & keywords.keys():
                keywords[renamed[old]] = keywords.pop(old)
        return function(*args, **keywords)

    vars(call)["old_keywords"] = renamed
    return call


def _diverting(adapter: str, tests: list[IsOld], function: Function) -> Function:
    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        for is_old in tests:
            if is_old(args, keywords):
                return _adapter(adapter)(*args, **keywords)
        return function(*args, **keywords)

    return call


def _installing(function: Function) -> Function:
    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        install()
        return function(*args, **keywords)

    return call


def _rename_fields(cls: type, renamed: dict[str, str]) -> None:
    for name in ("__new__", "_replace") if issubclass(cls, tuple) else ("__init__",):
        _wrap(cls, name, partial(_renaming, renamed))
    for old, new in renamed.items():
        setattr(cls, old, _Alias(new))


def _restoring(old_fields: set[str]) -> Function:
    """A pickle that lacks a field goes through the constructor, which knows the old arguments."""

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        names = {field.name for field in fields(self)}
        if names <= state.keys():
            vars(self).update(state)
        else:
            kept = (names | old_fields) & state.keys()
            type(self).__init__(self, **{name: state[name] for name in kept})

    return __setstate__
