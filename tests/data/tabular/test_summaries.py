import numpy as np
import pandas as pd
import pytest

from octrl_d3rlpy import DataWarning, read_log

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")

TABLE = "note,t,x,u\n,0,1.5,1\n,1,2.5,-1\n,2,3.5,1\n"


def states(source, **options):
    (episode,) = read_log(source, state="x", action="u", **options).episodes
    return episode.observations[:, 0].tolist()


@pytest.mark.parametrize("time", [None, "t"])
@pytest.mark.parametrize(
    "closing",
    [
        ",Total,7.5,1",
        "Total,3,7.5,1",
        "3,SUM:,7.5,1",
        ",,Grand Total,1",
        "Average,1,2.5,0.33\nStd. dev,1,1,1.15\n,,,\nMax (m),2,3.5,1",
        "Total,,,",
    ],
)
def test_closing_rows_are_skipped(tmp_path, closing, time):
    (tmp_path / "run.csv").write_text(TABLE + closing)
    with pytest.warns(DataWarning, match="summary row.*row 5"):
        assert states(tmp_path, time=time) == [1.5, 2.5, 3.5]


def test_a_total_is_found_above_a_footer(tmp_path):
    (tmp_path / "run.csv").write_text(TABLE + "Total,3,7.5,1\nExported by the rig")
    with pytest.warns(DataWarning, match="summary row|without numbers"):
        assert states(tmp_path) == [1.5, 2.5, 3.5]


def test_a_total_in_the_index_of_a_dataframe_is_skipped():
    frame = pd.DataFrame({"x": [1.5, 2.5], "u": [1.0, -1.0]})
    frame.loc["Total"] = frame.sum()
    with pytest.warns(DataWarning, match="summary row.*row 2"):
        assert states(frame) == [1.5, 2.5]


@pytest.mark.parametrize("modes", ["max,low,max", "low,max,low", "low,low,total loss"])
def test_such_a_word_can_be_a_value(modes):
    frame = pd.DataFrame({"mode": modes.split(","), "x": [1, 2, 3], "u": [1, -1, 1]})
    assert states(frame) == [1, 2, 3]


def test_unused_columns_may_hold_anything():
    frame = pd.DataFrame({"image": [[1, 2], {"a": b"\xff"}], "x": [1, 2], "u": [1, -1]})
    assert states(frame) == [1, 2]


def test_sums_and_means_without_a_label_are_skipped():
    log = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["y", "u"])
    table = pd.concat([log, log.agg(["sum", "mean"])], ignore_index=True)
    with pytest.warns(DataWarning, match="summary row.*2 times"):
        assert len(read_log(table, state="y", action="u").episodes[0]) == 30
