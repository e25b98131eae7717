"""Programs written against each release give the numbers that they gave under it."""

import pytest
import release_1_programs
import release_2_programs
from known_systems import python
from numpy.testing import assert_allclose
from recording import RECORDED, answers_of, programs_in, recorded

PROGRAMS = {1: programs_in(vars(release_1_programs)), 2: programs_in(vars(release_2_programs))}


@pytest.mark.parametrize(("release", "name"), [(n, name) for n in PROGRAMS for name in recorded(n)])
def test_a_program_gives_what_it_gave(release, name):
    found = answers_of(PROGRAMS[release][name])
    assert_allclose(found, recorded(release)[name], rtol=1e-4, atol=1e-6)


def test_every_program_was_recorded():
    assert all(PROGRAMS[release].keys() == recorded(release).keys() for release in PROGRAMS)


@pytest.mark.slow
def test_a_process_that_imported_nothing_opens_a_pickled_model_and_then_an_algorithm():
    code = """
import pathlib, pickle, sys
model = pickle.loads(pathlib.Path(sys.argv[1]).read_bytes())
print("d3rlpy" in sys.modules, model.solved.plant.model.order, model.plant.summary.count)
import numpy
print(pickle.loads(pathlib.Path(sys.argv[2]).read_bytes()).predict(numpy.array([[-0.6]]))[0, 0])
"""
    files = (RECORDED / f"release_2_{name}.pkl" for name in ("model", "algo"))
    *model, action = python(code, *files).split()
    assert model == ["False", "1", "89"]
    assert float(action) == pytest.approx(recorded(2)["pickles"][0], rel=1e-4)
