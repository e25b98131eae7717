"""An exported controller, compiled for this machine and called as Python's is."""

import ctypes
import math
import shutil
import subprocess
import uuid
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from octrl_d3rlpy import OCTRL

WARNINGS = (
    *("-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wconversion"),
    *("-Wdouble-promotion", "-Wvla", "-Wundef", "-Wcast-qual", "-Wmissing-prototypes"),
)
_STATUS = {1: "missing", 2: "limit", 8: "stuck", 16: "mismatch", 4: "off_data"}
# The loop is in C, so that a step can be timed without Python's calls.
_HELPERS = """
#include <stddef.h>
#include "policy.h"
size_t state_size(void) { return sizeof(policy_state); }
void replay(policy_state *state, const float *observations, int runs, int rows, float *actions) {
    for (int i = 0; i < runs * rows; i++) {
        if (i % rows == 0) policy_reset(state, NULL);
        policy_step(state, observations + i * POLICY_OBSERVATION_SIZE,
                    actions + i * POLICY_ACTION_SIZE);
    }
}
"""


def run_tool(*command: object) -> str:
    """Runs a program, and raises with its messages if it fails."""
    if not shutil.which(str(command[0])):
        raise FileNotFoundError(f"{command[0]} is not on the PATH. See CONTRIBUTING.md.")
    done = subprocess.run(
        list(map(str, command)), input="", capture_output=True, text=True, timeout=300
    )
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-4000:]}")
    return done.stdout


class Library:
    """Exports a policy into a folder, and builds it with ``cc -O2``."""

    def __init__(self, algo: OCTRL, folder: Path) -> None:
        self.footprint = algo.save_policy(source := folder / "policy.c")
        self.actions = len(algo.model.columns.logged_action)
        self.sensors = len(algo.model.columns.sensors)
        (helpers := folder / "helpers.c").write_text(_HELPERS)
        run_tool("cc", *WARNINGS, "-O2", "-fPIC", "-c", source, "-o", folder / "policy.o")
        # A process loads each path only once, so no two libraries may share one.
        shared = folder / f"policy-{uuid.uuid4().hex}.so"
        run_tool("cc", "-O2", "-fPIC", "-shared", helpers, folder / "policy.o", "-o", shared, "-lm")
        self.functions = ctypes.CDLL(str(shared))

    def controller(self, on_fault: Any = None) -> "CompiledController":
        return CompiledController(self, on_fault)


class CompiledController:
    def __init__(self, library: Library, on_fault: Any = None) -> None:
        self._functions, self._actions = library.functions, library.actions
        self._sensors, self._on_fault = library.sensors, on_fault
        self._state = np.zeros(self._functions.state_size() // 8 + 1)
        self.reset()

    def reset(self, action: Any = None) -> None:
        self._functions.policy_reset(self._state.ctypes, _floats(action))
        if (safe := self._on_fault) is not None:
            given = None if isinstance(safe, str) else _floats(safe)
            self._functions.policy_on_fault(self._state.ctypes, given)
        self.status = "ok"
        self.faults: tuple[str, ...] = ()

    @property
    def errors(self) -> NDArray:
        errors = np.empty(self._sensors, np.float32)
        self._functions.policy_errors(self._state.ctypes, errors.ctypes)
        return errors.astype(float)

    def step(self, observation: Any, applied: Any = None, preview: Any = None) -> NDArray:
        action = np.empty(self._actions, np.float32)
        self._functions.policy_applied(self._state.ctypes, _floats(applied))
        given = self._state.ctypes, _floats(observation)
        if preview is None:
            flags = self._functions.policy_step(*given, action.ctypes)
        else:
            ahead = _floats(preview), len(preview)
            flags = self._functions.policy_step_ahead(*given, *ahead, action.ctypes)
        self.faults = tuple(name for flag, name in _STATUS.items() if flags & flag)
        self.status = (*self.faults, "ok")[0]
        return action.astype(float)

    def replay(self, observations: NDArray) -> NDArray:
        """The actions for a run's rows, or for several runs', each from a reset and in one call."""
        *runs, rows, _ = observations.shape
        actions = np.empty((*runs, rows, self._actions), np.float32)
        given = _floats(observations), math.prod(runs), rows
        self._functions.replay(self._state.ctypes, *given, actions.ctypes)
        return actions


def _floats(values: Any) -> Any:
    return None if values is None else np.ascontiguousarray(values, np.float32).ctypes
