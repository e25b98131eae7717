"""The import hook. It serves the paths that are gone, and the names that left a module."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .attributes import AMENDED, ROOT, amend, find
from .names import MOVED, PACKAGES, RENAMED


def _public_names(module: ModuleType) -> list[str]:
    """What ``import *`` takes."""
    name = module.__name__.removeprefix(ROOT)
    names = {*vars(_home(module) if name in MOVED else module), *RENAMED[name]}
    return sorted(name for name in names if not name.startswith("_"))


def _home(module: ModuleType) -> ModuleType:
    return import_module(ROOT + MOVED[module.__name__.removeprefix(ROOT)])


def _old_name(module: ModuleType, name: str) -> Any:
    """A module's ``__getattr__``."""
    path = module.__name__.removeprefix(ROOT)
    if place := RENAMED[path].get(name):
        vars(module)[name] = found = find(place)
        if "(" in place:  # A function that was made just now, and that a pickle can find only here.
            found.__module__, found.__qualname__ = module.__name__, name
        return found
    if name == "__all__":
        return _public_names(module)
    if _is_at_home(module, name):
        return getattr(_home(module), name)
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


def _is_at_home(module: ModuleType, name: str) -> bool:
    path = module.__name__.removeprefix(ROOT)
    return path in MOVED and name not in RENAMED[path] and not name.startswith("__")


class _MovedModule(ModuleType):
    """What a program sets on it is set on today's module, whose code reads it."""

    def __getattr__(self, name: str) -> Any:
        return _old_name(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        ModuleType.__setattr__(_home(self) if _is_at_home(self, name) else self, name, value)

    def __delattr__(self, name: str) -> None:
        ModuleType.__delattr__(_home(self) if _is_at_home(self, name) else self, name)

    def __dir__(self) -> list[str]:
        return _public_names(self)


class _MovedLoader(Loader):
    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__.removeprefix(ROOT)
        if name in RENAMED:
            module.__class__ = _MovedModule
        elif name in MOVED:
            sys.modules[module.__name__] = _home(module)


class _AmendingLoader(Loader):
    """Runs one of today's modules by its own loader, and then adds what it used to have."""

    def __init__(self, loader: Loader) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        amend(module)
        if module.__name__.removeprefix(ROOT) in RENAMED:
            vars(module)["__getattr__"] = partial(_old_name, module)


class _Finder(MetaPathFinder):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if (name := fullname.removeprefix(ROOT)) == fullname:
            return None
        if name in MOVED or name in PACKAGES:
            return ModuleSpec(fullname, _MovedLoader(), is_package=name in PACKAGES)
        if name not in RENAMED and name not in AMENDED:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if (spec := finder.find_spec(fullname, path, target)) and spec.loader:
                spec.loader = _AmendingLoader(spec.loader)
                return spec
        return None


def install() -> None:
    """Once is enough: a second finder would amend every class again."""
    if not any(type(finder).__module__ == __name__ for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
