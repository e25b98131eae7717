import pickle

import numpy as np
import pytest

from octrl_d3rlpy.signals.formula import Formula

X, V = np.array([-4.0, 0.5, 2.0]), np.array([1.0, 2.0, 3.0])
COLUMNS = {"x": X, "Speed (m/s)": V, "a-b": V, "lambda": V, "θ": X}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2*x/4", -(X**2) + X / 2),
        (" X ** 2 % 3", X**2 % 3),
        ("`speed (m/s)` * `lambda` - θ", V * V - X),
        ("a-b", V),
        ("wrap(x)", [2 * np.pi - 4, 0.5, 2]),
        ("cos(x - pi) + sqrt(abs(x))", -np.cos(X) + np.sqrt(abs(X))),
        ("(x > 0) + (x > 1) - (x == 2)", [0, 1, 1]),
        ("-(x > 0 and x < 1 or not x > -1)", [-1, -1, 0]),
        ("where(x < 0, min(x, -5), clip(x, 1, 1.5))", [-5, 1, 1.5]),
        ("-5 < x < 1 <= `lambda`", [1, 1, 0]),
        ("2 ** -1", [0.5] * 3),
        ("9**9**9**9 + " + "9" * 400, [np.inf] * 3),
    ],
)
def test_values(text, expected):
    formula = pickle.loads(pickle.dumps(Formula(text, list(COLUMNS))))
    np.testing.assert_allclose(formula(COLUMNS), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("open('marker', 'w')", "cannot contain"),
        ("__import__('pathlib').Path('marker').touch()", "cannot contain"),
        ("x.real", "cannot contain 'x.real'"),
        ("x[0]", "cannot contain"),
        ("[x for x in x]", "cannot contain"),
        ("(lambda: 1)()", "cannot contain"),
        ("'x' * 9", "cannot contain"),
        ("sin(x, out=x)", "cannot contain"),
        ("sin(x, x)", "takes 1"),
        ("x; x", "nor a formula"),
        ("x # - 1", "nor a formula"),
        ("2x", r"2\*x"),
        ("", "nor a formula"),
        ("lamda", "Did you mean 'lambda'"),
        ("x+" * 2000 + "x", "2000 characters"),
        ("-" * 1500 + "x", "nest|nor a formula"),
        ("x or " * 300 + "x", "nest"),
        (len, "column's name or a formula"),
    ],
)
def test_anything_else_is_refused(text, message, workdir):
    with pytest.raises(ValueError, match=message):
        Formula(text, list(COLUMNS))
    assert not list(workdir.iterdir())
