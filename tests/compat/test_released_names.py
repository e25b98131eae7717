"""Every name in each release's own list, which ``list_names.py`` took from its commit."""

import dataclasses
import inspect
import pickle
from importlib import import_module
from pathlib import Path
from unittest import mock

import pytest
from known_systems import python
from recording import saved

from octrl_d3rlpy import ConvergenceWarning
from octrl_d3rlpy.compat import modules
from octrl_d3rlpy.compat.attributes import find
from octrl_d3rlpy.compat.members import ADAPTED, ALIASES, CALLS, FIELDS

RELEASES = sorted(Path(__file__).parent.glob("release_*.txt"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)


def listed(release, kind=None):
    rows = (line.split() for line in release.read_text().splitlines())
    return [(place, details) for place, own, *details in rows if kind in (None, own)]


def imported(place):
    module, name = place.split(":")
    exec(f"from octrl_d3rlpy.{module} import {name}", namespace := {})
    return namespace[name]


def takes(function, parameters):
    """Whether a call that gives them all by keyword binds, and they keep their order."""
    signature, renamed = inspect.signature(function), getattr(function, "old_keywords", {})
    names = [renamed.get(name, name) for name in parameters]
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError:
        return False
    positional = [p.name for p in signature.parameters.values() if p.kind is not p.KEYWORD_ONLY]
    given = [name for name in names if name in positional]
    return given == positional[: len(given)]


def has(cls, member):
    annotated = (name for base in cls.__mro__ for name in getattr(base, "__annotations__", ()))
    return hasattr(cls, member) or member in annotated


@each_release
def test_every_name_imports_from_its_old_path(release):
    kinds = {"class": inspect.isclass, "def": callable, "value": lambda value: value is not None}
    assert len(listed(release)) > 250
    for kind, is_right in kinds.items():
        assert [place for place, _ in listed(release, kind) if not is_right(imported(place))] == []


@each_release
def test_every_function_takes_its_old_parameters(release):
    def target(place, parameters):
        """The adapter, if a call with these keywords goes to one."""
        adapter, tests = CALLS.get(place, (None, ()))
        is_old = any(test((), dict.fromkeys(parameters)) for test in tests)
        return find(f"compat.{adapter}") if is_old else imported(place)

    functions = listed(release, "def")
    assert [place for place, names in functions if not takes(target(place, names), names)] == []


@each_release
def test_every_class_has_its_old_members(release):
    members = [(place, name) for place, names in listed(release, "class") for name in names]
    assert [(place, name) for place, name in members if not has(imported(place), name)] == []


def objects_below(value, found):
    if isinstance(value, tuple):
        found.setdefault(type(value), value)
        for part in value:
            objects_below(part, found)
    elif dataclasses.is_dataclass(value) and type(value) not in found:
        found[type(value)] = value
        objects_below(tuple(getattr(value, f.name) for f in dataclasses.fields(value)), found)
    return found


def test_every_old_member_of_a_saved_model_s_parts_leads_somewhere():
    """A class has an alias even if what it names has since gone, but an instance does not."""
    names = ("v2_local", "v2_switching", "v2_kernel", "v2_priced")
    models = [saved(name).model for name in names]
    parts = [part for m in models for part in objects_below((m, m.audit), {}).values()]
    members = [(place, name) for place, names in ALIASES.items() for name in names]
    members += [(place, name) for place, _, names in ADAPTED for name in names.split()]
    members += [(place, pair.split("=")[0]) for place in FIELDS for pair in FIELDS[place].split()]
    owners = {place: [p for p in parts if isinstance(p, find(place))] for place, _ in members}
    tried = [(place, name) for place, name in members if owners[place]]
    assert len(tried) > 100
    assert [(p, name) for p, name in tried if not any(hasattr(o, name) for o in owners[p])] == []


def test_a_warning_filter_may_name_the_old_path():
    assert imported("core.imex:ConvergenceWarning") is ConvergenceWarning


@pytest.mark.parametrize("module", ["core.trust", "ope.verdict"])
def test_a_module_s_old_names_come_with_a_star_and_can_be_pickled(module):
    exec(f"from octrl_d3rlpy.{module} import *", namespace := {})
    assert namespace["Verdict"] is imported("ope.verdict:Verdict")
    assert pickle.loads(pickle.dumps(namespace["judge"])) is namespace["judge"]
    with pytest.raises(ImportError, match="cannot import name 'jugde'"):
        imported(f"{module}:jugde")


def test_a_constant_that_is_set_by_its_old_path_is_set_where_it_is_read():
    today = import_module("octrl_d3rlpy.data.readers.text")
    usual = today.MAX_BYTES
    with mock.patch("octrl_d3rlpy.data.text.MAX_BYTES", 7):
        assert today.MAX_BYTES == 7
    assert usual == today.MAX_BYTES


def test_the_hook_is_installed_once():
    with mock.patch("sys.meta_path", finders := []):
        modules.install()
        modules.install()
    assert len(finders) == 1


def test_old_members_are_there_without_the_algorithm_and_load_no_adapter_until_used():
    code = """
import sys
from octrl_d3rlpy.runtime.planner import InitialCondition
print(InitialCondition(*range(6)).kick, any(".release_" in name for name in sys.modules))
from octrl_d3rlpy.runtime.batch_controller import plausible_actions
print(any(".release_" in name for name in sys.modules), {"torch", "scipy"} & set(sys.modules))
"""
    assert python(code).split() == ["1", "False", "True", "set()"]
