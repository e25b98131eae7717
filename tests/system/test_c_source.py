"""Formulas and names in the C source. These need a C compiler."""

import numpy as np
import pytest

from evaluation.harness.compiled import WARNINGS, run_tool
from octrl_d3rlpy import OCTRLConfig, read_log
from octrl_d3rlpy.export.c.formulas import statements
from octrl_d3rlpy.runtime.rewards import Summand
from octrl_d3rlpy.signals.formula import OPERATIONS


def test_every_operation_of_a_formula_is_the_same_in_c(tmp_path):
    points = [(0.7, -1.3, 2.0), (-4.0, -4.0, 0.0), (0.0, 2.5, 1.0), (np.nan, 1.0, 2.0)]
    binary = {"atan2", "hypot", "min", "max", "and", "or"}
    blocks, expected = [], []
    for name, function in OPERATIONS.items():
        count = (
            3 if name in ("clip", "where") else 2 if name in binary else getattr(function, "nin", 1)
        )
        term = (name, *["o0", "o1", "a0"][:count])
        for point in points:
            given = ", ".join(map(repr, point)).replace("nan", "NAN")
            lines = " ".join(statements(term))
            blocks.append(
                f"{{ const double observation[] = {{{given}}}, *action = observation + 2;"
                f'{lines} printf("%.17g ", fabs(value) <= 1e18 ? value : 99.0); }}'
            )
            expected.append(Summand(term, 99.0)(np.array([point[:2]]), np.array([point[2:]]))[0])
    head = f"#include <math.h>\n#include <stdio.h>\n#define TURN {2 * np.pi!r}\n"
    (tmp_path / "main.c").write_text(head + "int main(void) {" + "\n".join(blocks) + "}")
    run_tool("cc", tmp_path / "main.c", "-o", tmp_path / "main", "-lm")
    np.testing.assert_allclose(
        np.array(run_tool(tmp_path / "main").split(), float), expected, atol=1e-14
    )


def test_names_reach_c_only_as_inert_comments(spring, tmp_path):
    names = {"x": "*/ int injected; /*", "v": "v\n#error no ??/", "u": "\u00b5 (N/m)\\"}
    log = spring.table(episodes=5).rename(columns=names)
    algo = OCTRLConfig(pinned={"value_basis": "quadratic"}).create()
    algo.fit(
        read_log(
            log, state=[names["x"], names["v"]], action=[names["u"]], reward="r", episode="run"
        )
    )
    algo.save_policy(tmp_path / "2nd rig-a.c")
    run_tool("cc", *WARNINGS, "-fsyntax-only", tmp_path / "2nd rig-a.c")
    code = run_tool("cc", "-E", tmp_path / "2nd rig-a.c")
    assert "injected" not in code and "policy_2nd_rig_a_step" in code
    assert "int injected" in (tmp_path / "2nd rig-a.h").read_text()
    with pytest.raises(ValueError, match="becomes that of its C functions"):
        algo.save_policy(tmp_path / 'a"b.c')
