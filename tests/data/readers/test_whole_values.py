"""A value is read whole or refused, under a name of its own, as its file says it is to be read."""

import io
import json
import struct
import tarfile
import warnings
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from known_logs import ROLES, lag, long, rows_of, save_mat73, save_xlsx, values
from scipy.io import savemat

from octrl_d3rlpy import DataWarning, read_log
from octrl_d3rlpy.cli import main
from octrl_d3rlpy.data.readers.pairs import split_line

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")

LOG = lag(30)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return np.vstack(values(read_log(path, **ROLES | options)))

    return read


def serial(*fields):
    return "".join(f"t={k / 2} {fields[k % len(fields)]} u={k}\n" for k in range(8))


@pytest.mark.parametrize(
    ("fields", "name", "expected"),
    [
        (["y=0x05DC"], "y", [1500, 1500]),
        (["y=1,500"], "y", [1500, 1500]),
        (["y=1 500", "y=-2.5e1"], "y", [1500, -25]),
        (["y=980 mV", "y=1.02 V"], "y (V)", [0.98, 1.02]),
        (["y=21.5\u00b0C"], "y", [21.5, 21.5]),
        (["Inlet y=1500 Outlet y=7"], "Inlet.y", [1500, 1500]),
        (["Inlet: y=1500 p=1\nOutlet: y=7 p=2"], "Outlet.y", [7, 7]),
        (["y=1500 y=7"], "y_2", [7, 7]),
        (["INFO: y=1", "WARN: y=2"], "y", [1, 2]),
    ],
)
def test_serial_values(read, fields, name, expected):
    assert read(serial(*fields), state=name)[:2, 0].tolist() == expected


@pytest.mark.parametrize("field", ["y=15O", "y=1.2.3", "y=1/2", "y=12 34", "y=3 bar", "y=1x5"])
def test_a_serial_value_is_never_its_leading_digits(read, field):
    with pytest.raises(ValueError, match=r"row 3, column 'y'.*not a number"):
        read(serial("y=1", "y=2", field))


def test_a_long_run_of_digits_is_one_value():
    assert split_line(f"y={'1' * 60_000}.1.1")[0][0].value.endswith("11.1.1")


def test_nested_json_and_a_logged_mode(read):
    rows = (
        {"t": k, "a": {"y": 1500}, "b": {"y": 7}, "u": k, "mode": "ab"[k > 5]} for k in range(9)
    )
    text = "\n".join(f"rig/4 {json.dumps(row)}" for row in rows)
    assert read(text, state="a.y", exclude="mode == 'b'")[:, 0].tolist() == [1500] * 6
    with pytest.raises(ValueError, match=r"could mean.*a\.y.*b\.y"):
        read(text)


def table(row):
    lines = LOG.assign(spare=1).to_csv(index=False).splitlines()
    return "\n".join([*lines[:4], row, *lines[5:]])


@pytest.mark.parametrize(
    ("row", "message"),
    [("0.15,12\x0034,1,1", "row 5.*not a number"), ("t,u,y,spare", "heads this")],
)
def test_damaged_rows_are_refused(read, row, message):
    with pytest.raises(ValueError, match=message):
        read(table(row))


def test_a_lost_cell_and_rows_above_the_table_are_reported(read):
    with pytest.warns(DataWarning, match="fewer cells.*row 5"):
        read(table("0.15,6.37,1"))
    with pytest.warns(DataWarning, match="look like its rows.*row 2"):
        read(table("x,x,x,x"), time="1", state="2", action="3")


def test_trailing_separators_make_no_columns(read):
    expected = read(table("0.15,1,2,1"))
    np.testing.assert_array_equal(read(table("0.15,1,2,1" + "," * 1990)), expected)
    with pytest.raises(ValueError, match="far fewer cells"):
        read("t,y,u" + ",c" * 1990 + "\n" + "1,2,3\n" * 11_000)


def test_runs_in_different_units_are_reported():
    with pytest.warns(DataWarning, match="unit of 'y' is m in .* but cm"):
        read_log([LOG.rename(columns={"y": f"y ({unit})"}) for unit in ("m", "cm")], **ROLES)


@pytest.mark.parametrize("marks", [(216, 0), (192, 24), (0, 0x80050000), ("0x0", "0x80000000")])
@pytest.mark.parametrize("is_long", [False, True])
def test_opc_codes(marks, is_long):
    frame = (long(LOG) if is_long else LOG).reset_index(drop=True)
    value, quality = ("state", "Quality") if is_long else ("y", "y.Quality")
    frame = frame.assign(**{quality: marks[0]})
    frame.loc[7, [value, quality]] = -99.0, marks[1]
    with pytest.warns(DataWarning) as caught:
        assert values(read_log(frame, **ROLES, max_gap=0.2))[0].min() == 0
    assert "bad quality" in str(caught[0].message)


def test_a_quality_that_names_no_signal_warns_and_a_signal_called_quality_does_not():
    frame = LOG.assign(quality=["Good"] * 7 + ["Bad"] + ["Good"] * (len(LOG) - 8))
    with pytest.warns(DataWarning, match="'quality' calls their row bad.*'y quality'.*row"):
        kept = values(read_log(frame, **ROLES))[0]
    with warnings.catch_warnings(action="error"):
        plain = read_log(frame.rename(columns={"quality": "air quality"}), **ROLES)
    np.testing.assert_array_equal(kept, values(plain)[0])


def test_the_attributes_of_the_cf_conventions(tmp_path):
    with h5py.File(tmp_path / "log.nc", "w") as file:
        file.update({"t": np.arange(30), "y": np.int16([*range(29), -999]), "u": LOG.u})
        file["t"].attrs["units"] = np.bytes_("minutes since 2024-01-01 00:00:00")
        file["y"].attrs.update(scale_factor=0.5, add_offset=20, _FillValue=-999, units="m/s")
    with pytest.warns(DataWarning, match="missing cells.*row 29"):
        dataset = read_log(tmp_path / "log.nc", **ROLES)
    assert dataset.columns.dt == 60
    np.testing.assert_array_equal(values(dataset)[0][:, 0], 20 + np.arange(29) / 2)


@pytest.mark.parametrize("form", ["records", "strings", "links", "structs 7.3", "structs 7"])
def test_nothing_in_a_file_of_arrays_is_dropped(tmp_path, form):
    path, text = tmp_path / "log.h5", [f"2024-01-01 00:00:{t:05.2f}" for t in LOG.t]
    if form == "structs 7":
        savemat(path, {"log": LOG.to_dict("records")}, appendmat=False)
    elif form == "structs 7.3":
        save_mat73(path, {f"#refs#/{name}": LOG[name].to_numpy() for name in LOG})
        with h5py.File(path, "r+") as file:
            for name in LOG:
                file[f"runs/{name}"] = np.array([[file[f"#refs#/{name}"].ref]] * 2, h5py.ref_dtype)
    else:
        with h5py.File(path, "w") as file:
            if form == "records":
                kinds = [("t", h5py.string_dtype()), ("y", float), ("u", float)]
                file["log"] = np.array(list(zip(text, LOG.y, LOG.u, strict=True)), kinds)
            else:
                file.update(
                    {"t": text, "raw/a": LOG.y, "raw/b": LOG.u, "y": h5py.SoftLink("/raw/a")}
                )
                file["u"] = file["raw/b"] if form == "links" else LOG.u
                file["raw/circle"] = h5py.SoftLink("/raw")
    expected = [LOG[["y", "u"]]] * (1 + (form == "structs 7.3"))
    np.testing.assert_array_equal(values(read_log(path, **ROLES)), expected)


def test_a_damaged_mat_file_is_refused_unread(tmp_path):
    savemat(plain := io.BytesIO(), {"y": LOG.y.to_numpy(), "u": LOG.u.to_numpy()})
    savemat(cells := io.BytesIO(), {"c": np.array([[1.0], [2.0, 3.0]], object)})
    plain.getbuffer()[145] = 255
    cells.getbuffer()[160:168] = struct.pack("<ii", 20_000, 20_000)
    for content, message in ((plain, "no column 'y'"), (cells, "damaged")):
        (tmp_path / "log.mat").write_bytes(content.getvalue())
        with pytest.raises(ValueError, match=message):
            read_log(tmp_path, state="y", action="u")


def test_hdf5_strings_of_a_wrong_size_are_refused(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file.update({"t": ["00:00:01", "00:00:02"], "y": [1.0, 2], "u": [1.0, 2]})
        length = file["t"].id.get_offset() + 3
    content = path.read_bytes()
    for at, message in ((content.index(b"GCOL") + 24, "heap of strings"), (length, "is longer")):
        path.write_bytes(content[:at] + b"\xc8" + content[at + 1 :])
        with pytest.raises(ValueError, match=f"is damaged.*{message}"):
            read_log(path, **ROLES)


def test_a_table_may_have_a_key_and_value_in_a_cell(read):
    text = LOG.assign(note="mode=auto")[["note", "t", "y", "u"]].to_csv(index=False, header=False)
    np.testing.assert_array_equal(read(text, time="2", state="3", action="4"), LOG[["y", "u"]])


def test_other_formats_are_refused_as_such(tmp_path, capsys):
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("log.csv", LOG.to_csv())
        archive.filelist[0].extract_version = 99
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "a.zip")
    rows = rows_of(LOG)
    save_xlsx(tmp_path / "a.xlsx", Run=[rows[0], *([f"={v}*A1" for v in row] for row in rows[1:])])
    for name, message in (
        ("a.ods", "is an OpenDocument file, and that format is not read. Save it as"),
        ("a.zip", "is damaged"),
        ("a.tar.gz", "is a tar archive, and that format is not read. Unpack it"),
        ("a.xlsx", "is a formula with no saved value"),
    ):
        with pytest.raises(ValueError, match=message):
            read_log(tmp_path / name, **ROLES)
        assert main(["inspect", str(tmp_path / name)]) == 1 and message in capsys.readouterr().err


def test_hexadecimal_cells_of_a_table():
    frame = pd.DataFrame({"t": range(4), "y": ["0x10", "17", "0x12", "19"], "u": 1.0})
    assert values(read_log(frame, **ROLES))[0][:, 0].tolist() == [16, 17, 18, 19]
