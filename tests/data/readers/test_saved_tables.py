"""Files as people save them give the same dataset as clean ones, or a message that locates why."""

import re

import numpy as np
import pandas as pd
import pytest

from octrl_d3rlpy import DataWarning, read_log
from octrl_d3rlpy.data.readers import logs, text

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")

CLEAN = """t,höhe,motor speed,u,done
0.0,1.125,1200.5,-0.5,0
0.5,2.25,1300.25,0.25,0
1.0,3.5,900.75,1.0,0
1.5,4.75,1100.5,-1.5,1
"""
EXPECTED = [[1.125, 1200.5, -0.5], [2.25, 1300.25, 0.25], [3.5, 900.75, 1], [4.75, 1100.5, -1.5]]
ROLES = {"state": ["höhe", "motor speed"], "action": "u", "time": "t", "terminal": "done"}
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def stamped(*stamps):
    rows = (row.split(",", 1)[1] for row in BODY.splitlines())
    return "\n".join([HEADER, *map(",".join, zip(stamps, rows, strict=True))])


VARIANTS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs in utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200").replace("1300", "1 300"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "spaces": "# t höhe motor_speed u done\n" + BODY.replace(",", "   "),
    "titles": 'sep=;\n"Rig 4; t, u and höhe\n\nOperator;none\n' + GERMAN,
    **{f"{n} title rows": "Rig 4\n" * n + CLEAN for n in (200, 201, 5000)},
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "comments": CLEAN.replace("\n1.0", "\n# paused here\n1.0"),
    "header case and spaces": " T , Höhe,Motor_Speed ,U,DONE\n" + BODY,
    "padding and trailing commas": HEADER + "\n" + BODY.replace(",", " , ").replace("\n", ",\n"),
    "index column": "".join(f"{i or ''},{row}\n" for i, row in enumerate(CLEAN.splitlines())),
    "full-width digits": CLEAN.replace("3.5", "\uff13\uff0e\uff15"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "worded flags": CLEAN.replace(",0\n", ",no\n", 1)
    .replace(",0\n", ",\n")
    .replace(",1\n", ",TRUE"),
    "iso stamps": stamped(*(f"2024-03-31T01:00:0{s}Z" for s in ("0", "0.5", "1", "1.5"))),
    "change of clocks": stamped(
        *(f"2024-03-31 {s}" for s in ("01:59:59+01:00", "01:59:59.5+01:00")),
        *(f"2024-03-31 {s}" for s in ("03:00:00+02:00", "03:00:00.5+02:00")),
    ),
    "dates in one day": stamped(*(f"04/03/24 1:00:0{s} PM" for s in ("0", "0.5", "1", "1.5"))),
    "times of day": stamped("12:00:59", "12:00:59.5", "12:01:00", "12:01:00.5"),
    "epoch seconds": stamped(*(str(1.7e9 + i / 2) for i in range(4))),
    "newest first": "\n".join([HEADER, *BODY.splitlines()[::-1]]),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "run.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, **ROLES | options)

    return read


def assert_clean(dataset):
    (episode,) = dataset.episodes
    assert np.hstack([episode.observations, episode.actions]).tolist() == EXPECTED
    assert episode.terminated and dataset.columns.dt == 0.5


@pytest.mark.parametrize("name", VARIANTS)
def test_variant_reads_like_the_clean_file(read, name):
    assert_clean(read(VARIANTS[name]))


def test_a_row_of_units_is_skipped_with_a_warning(read):
    with pytest.warns(DataWarning, match="without numbers.*row 2"):
        assert_clean(read(f"{HEADER}\ns,m,rpm,V,flag\n{BODY}"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n\n" + CLEAN.replace("3.5", "3.5 m"), "row 6, column 'höhe': '3.5 m' is not a num"),
        (CLEAN.replace("3.5", "1e30"), "row 4, column 'höhe'.* overflows"),
        (CLEAN.replace("1.0,3.5", "soon,3.5"), "row 4, column 't': 'soon' is not a time"),
        (CLEAN.replace("1.0,3.5", "inf,3.5"), "row 4, column 't': 'inf' is not a time"),
        (CLEAN.replace("0.0,1.1", "-Infinity,1.1"), "row 2, column 't': '-inf' is not a time"),
        ("Rig 4\n" * 201 + BODY, "no column 'höhe'"),
        (CLEAN.replace(",1\n", ",2\n"), "row 5, column 'done'.* not a flag"),
        (CLEAN.replace("3.5", "3,5"), "row 4, column 6.* beyond the 5 columns"),
        (CLEAN + BODY * 200 + "1,2,3,4,5,6\n", "row 806"),
        (CLEAN.replace("3.5", '"3.5'), "stray separator or quote"),
        (GERMAN.replace("3,5", "3.5"), "row 4, column 'höhe'"),
        (CLEAN.replace("done", "u"), r"'u' could mean columns 4 \('u'\) and 5"),
        (CLEAN.replace("motor speed", "motor sped"), "Did you mean 'motor sped'"),
        (BODY, "no column 'höhe'"),
        (
            stamped(*(f"0{day}/03/2024 00:00:00" for day in range(1, 5))),
            "row 3, column 't'.* day or month first",
        ),
        (HEADER, "No episode has two rows"),
        ("", "no header"),
        (b"PK\x03\x04\x14\x00\x06\x00", "not a text table"),
        (HEADER + ",c" * 2000, "limit is 2,000"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_faults_are_located(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_faulty_first_row_is_not_taken_for_a_header(read):
    with pytest.raises(ValueError, match="row 1, column '2': 'oops' is not a number"):
        read(BODY.replace("1.125", "oops"), time="1", state="2", action="4", terminal=None)


def test_doubtful_numbers_need_the_decimal_option(read):
    content = "t;höhe;motor speed;u;done\n0;1,125;5;1;0\n1;2,250;6;2;0\n"
    with pytest.raises(ValueError, match=r"row 2, column 'höhe': '1,125'.* Set decimal"):
        read(content)
    assert read(content, decimal=",").episodes[0].observations[0, 0] == 1.125
    assert read(content, decimal=".").episodes[0].observations[0, 0] == 1125


def test_other_code_pages_need_the_encoding_option(read):
    content, state = CLEAN.replace("höhe", "высота").encode("cp1251"), ["высота", "motor speed"]
    with pytest.raises(ValueError, match="set encoding"):
        read(content, state=state)
    assert_clean(read(content, state=state, encoding="cp1251"))


def test_exact_spelling_separates_columns_that_differ_in_case():
    frame = pd.DataFrame({"v": [1.0, 2.0], "V": [12.0, 6.0]})
    (episode,) = read_log(frame, state="v", action="V", reward="V - v").episodes
    assert episode.rewards[:, 0].tolist() == [11, 4]
    with pytest.raises(ValueError, match="named twice"):
        read_log(frame[["v"]], state="v", action="V")


def test_size_limits(read, monkeypatch, tmp_path):
    with pytest.raises(ValueError, match="would make"), pytest.warns(DataWarning, match="shorter"):
        read(CLEAN, dt=1e-9)
    monkeypatch.setattr(logs, "MAX_ROWS", 3)
    with pytest.raises(ValueError, match=r"more than 3 rows.*open_shards"):
        read(CLEAN)
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="larger than 1 GiB"):
        read_log(tmp_path / "huge.csv", **ROLES)
