"""The C source against Python, under sanitizers, and on a Cortex-M4. Run by ``make test-system``.

These need gcc's sanitizers, gcc-arm-none-eabi with newlib, and qemu-system-arm.
"""

import gymnasium
import numpy as np
import pytest
from exported import KINDS, STEP_KINDS, policy, run, with_faults

from evaluation.exports import plant_rows
from evaluation.harness.compiled import WARNINGS, Library, run_tool
from evaluation.harness.firmware import run_on_cortex_m
from evaluation.plants import control
from octrl_d3rlpy import OCTRLConfig
from octrl_d3rlpy.data.collect import collect_random
from octrl_d3rlpy.runtime import planner

pytestmark = pytest.mark.filterwarnings("ignore::octrl_d3rlpy.DataWarning")

# Each struct and row has a block of its own, so that a step past its end is seen.
MAIN = """
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include "policy.h"
int main(int count, char **arguments) {
    policy_state *state = calloc(1, sizeof *state);
    float *row = malloc(4 * POLICY_OBSERVATION_SIZE), *action = malloc(4 * POLICY_ACTION_SIZE);
    FILE *file = fopen(arguments[count - 1], "rb");
    int steps = 0;
    while (fread(row, 4, POLICY_OBSERVATION_SIZE, file)) {
        policy_step(state, steps % 97 == 50 ? NULL : row, action);
        if (!isfinite(action[0])) return 1;
        if (++steps % 200 == 0) policy_reset(state, steps % 400 ? row : NULL);
        if (steps % 71 == 0) policy_applied(state, row);
    }
    printf("%d", steps);
    fclose(file), free(state), free(row), free(action);
    return 0;
}
"""


def assert_same_on_the_board(library, folder, rows, ram):
    found = run_on_cortex_m(folder, rows, ram)
    expected = library.controller().replay(rows)
    np.testing.assert_allclose(found.actions, expected, atol=1e-4 * np.ptp(expected))
    assert np.ptp(expected) > 0
    # What the command prints is on the safe side, and of the right size.
    assert 0 <= library.footprint.flash - found.flash < 25_000
    assert 0 <= library.footprint.ram - found.ram < 4000
    return found


def assert_matches_python(kind, library):
    """In closed loop, and then through faulty readings. Returns those."""
    specification, ours, theirs = (
        policy(kind).model.specification,
        policy(kind).controller(),
        library.controller(),
    )
    span = np.ptp(specification.bounds)
    for first in ([0.25], None):
        rows, expected, statuses = run(kind, ours, first)
        _, actions, own = run(kind, theirs, first)
        np.testing.assert_allclose(actions, expected, atol=2e-3 * span)
        assert own == statuses
    ours.reset(), theirs.reset()
    earlier, statuses, rows = None, set(), with_faults(rows)[:60]
    for row, applied in zip(rows, np.float32(expected), strict=False):
        found = theirs.step(row, earlier)
        np.testing.assert_allclose(found, ours.step(row, earlier), atol=5e-3 * span)
        assert (specification.bounds[0] <= found).all() and (found <= specification.bounds[1]).all()
        assert earlier is None or (np.abs(found - earlier) <= specification.max_change).all()
        assert theirs.status == ours.status
        statuses.add(theirs.status)
        earlier = applied
    assert "missing" in statuses and statuses & {"off_data", "limit"}
    return rows


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_matches_python_and_is_clean_under_sanitizers_and_on_the_board(kind, tmp_path):
    library, random = Library(policy(kind), tmp_path), np.random.default_rng(0)
    rows = assert_matches_python(kind, library)
    shape = 300, rows.shape[1]
    any_bits = random.integers(2**32, size=shape, dtype=np.uint32).view(np.float32)
    wild = random.normal(size=shape) * 10 ** random.uniform(-3, 4, (300, 1))
    np.vstack([rows, any_bits, np.float32(wild)]).tofile(tmp_path / "rows")
    (tmp_path / "main.c").write_text(MAIN)
    checks = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    sources = tmp_path / "main.c", tmp_path / "policy.c"
    run_tool("cc", "-std=c99", "-O1", *checks, *sources, "-lm", "-o", tmp_path / "main")
    assert int(run_tool(tmp_path / "main", tmp_path / "rows")) == len(rows) + 600
    run_tool("cc", *WARNINGS, "-O3", "-c", sources[1], "-o", tmp_path / "fast.o")
    assert (assert_same_on_the_board(library, tmp_path, rows, 64_000).statuses & 1).any()


@pytest.mark.parametrize("kind", STEP_KINDS)
def test_a_reward_of_a_step_matches_python(kind, tmp_path):
    assert_matches_python(kind, Library(policy(kind), tmp_path))


def test_c_makes_a_plan_again_as_python_does(monkeypatch, tmp_path):
    """Here only a restart can improve a plan, and every row tries one."""
    kind = "nonlinear planner"
    algo = policy(kind)
    monkeypatch.setattr(planner, "STEPS", 0)
    stale = run(kind, algo.controller(), [0.0])[1]
    monkeypatch.setattr(planner, "SETBACK", -1e9)
    ours = run(kind, algo.controller(), [0.0])[1]
    theirs = run(kind, Library(algo, tmp_path).controller(), [0.0])[1]
    assert np.abs(ours - stale).max() > 0.1
    np.testing.assert_allclose(theirs, ours, atol=0.01)


def test_pendulum_fits_a_small_microcontroller(tmp_path):
    algo, env = OCTRLConfig().create(), gymnasium.make("Pendulum-v1")
    algo.fit(collect_random(env, 8000))
    assert algo.choices["value_nodes"] == 24_000
    library, rows = Library(algo, tmp_path), [env.reset(seed=1)[0]]
    controller = library.controller()
    for _ in range(150):
        rows.append(env.step(controller.step(rows[-1]))[0])
    assert rows[-1][0] > 0.99
    assert assert_same_on_the_board(library, tmp_path, np.array(rows), 16_000).ram < 16_000


@pytest.mark.parametrize("name", ["heater", "limit"])
def test_the_heater_fits_one_too(name, tmp_path):
    library = Library(control.fit(name, 0)[0], tmp_path)
    found = assert_same_on_the_board(library, tmp_path, plant_rows(library, name), 16_000)
    assert found.ram < 16_000 and found.flash < 64_000


@pytest.mark.parametrize("kind", KINDS)
def test_single_precision_constants_change_no_instruction(kind, tmp_path):
    """Some boards' builds set this flag, which would round the tables to floats."""
    policy(kind).save_policy(source := tmp_path / "policy.c")
    for compiler in (["cc"], ["arm-none-eabi-gcc", "-mcpu=cortex-m4"]):
        command = *compiler, *WARNINGS, "-O1", "-S", source, "-o", "-"
        is_same = run_tool(*command) == run_tool(*command, "-fsingle-precision-constant")
        assert is_same
