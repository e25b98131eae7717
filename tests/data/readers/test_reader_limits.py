"""Every reader counts a file's size after unpacking, names a damaged file, and runs no code."""

import gzip
import io
import pickle
import re
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
from known_logs import FORMS, ROLES, arrays_of, lag, rows_of, save_mat73, save_xlsx, values
from scipy.io import savemat

from octrl_d3rlpy import DataWarning, read_log
from octrl_d3rlpy.data.readers import limits

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")

BINARY = [
    "gzipped",
    "zipped",
    "xlsx",
    "xls",
    "mat",
    "mat_struct",
    "mat73",
    "npz",
    "npy_records",
    "hdf5",
]


def written(name, folder, log=None):
    options = ROLES | (FORMS[name](lag() if log is None else log, folder) or {})
    return next(folder.iterdir()), options


@pytest.mark.parametrize("name", [*BINARY, "serial"])
def test_bytes_are_counted_after_unpacking(name, tmp_path, monkeypatch):
    path, options = written(name, tmp_path, lag(4000).assign(y=0.0, u=1.0))
    if name in ("gzipped", "zipped", "mat_struct", "npz"):
        assert path.stat().st_size < 30_000
    monkeypatch.setattr(limits, "MAX_UNPACKED", 30_000)
    monkeypatch.setattr(limits, "MAX_PARSED", 30_000)
    with pytest.raises(ValueError, match=f"{path.name} holds more than .* once unpacked"):
        read_log(path, **options)


@pytest.mark.parametrize("name", [*BINARY[2:], "serial"])
def test_values_are_counted(name, tmp_path, monkeypatch):
    path, options = written(name, tmp_path)
    monkeypatch.setattr(limits, "MAX_CELLS", 300)
    with pytest.raises(ValueError, match="the limit is 300"):
        read_log(path, **options)


def test_small_files_that_announce_huge_arrays_are_refused_unread(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    for name, key in (("a.h5", "y"), ("b.h5", "observations")):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset(key, (10**6, 10**6), float, chunks=True)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="the limit"):
            read_log(path, state="y", action="u")


def test_a_zip_member_is_held_to_its_stated_size(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", lag().to_csv(index=False))
        archive.filelist[0].file_size = 100
    with pytest.raises(ValueError, match=r"a\.zip is damaged"):
        read_log(tmp_path, **ROLES)


@pytest.mark.parametrize("name", BINARY)
@pytest.mark.parametrize("share", [0.1, 0.6])
def test_a_truncated_file_is_named(name, share, tmp_path):
    path, options = written(name, tmp_path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"{re.escape(str(path))} is damaged"):
        read_log(path, **options)


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    trap = np.array([Trap()] * 3)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", y=trap)
    (tmp_path / "a.gz").write_bytes(gzip.compress(pickle.dumps(trap)))
    for name, message in (("a.npy", "pickled"), ("a.npz", "pickled"), ("a.gz", "is a pickle")):
        with pytest.raises(ValueError, match=message):
            read_log(tmp_path / name, **ROLES)
    np.savez(tmp_path / "b.npz", settings=trap, **arrays_of(lag()))
    assert len(values(read_log(tmp_path / "b.npz", **ROLES))[0]) == 200
    assert not (tmp_path / "sprung").exists()


def test_hdf5_reads_no_other_file(tmp_path):
    (tmp_path / "other").write_bytes(lag().u.to_numpy().tobytes())
    for key, message in (("y", "no column 'u'"), ("observations", "lies in another file")):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file[key] = lag().y
            name = "u" if key == "y" else "actions"
            file.create_dataset(name, (200,), float, external=[(tmp_path / "other", 0, 1600)])
        with pytest.raises(ValueError, match=message):
            read_log(tmp_path / "a.h5", state="y", action="u")


def test_a_workbooks_errors_totals_and_hidden_sheets(tmp_path):
    rows = [list(row) for row in rows_of(lag(30))]
    rows[10][1], rows[20][1] = "#N/A", "#DIV/0!"
    save_xlsx(tmp_path / "a.xlsx", Old=rows_of(lag(seed=1)), Run=[*rows, ["Total", 1, 2]])
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    book["Old"].sheet_state, book.active = "hidden", 1
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(DataWarning) as caught:
        assert [len(run) for run in values(read_log(tmp_path, **ROLES))] == [9, 9, 10]
    assert "row 32" in str(caught[0].message) and "row 11" in str(caught[1].message)


def test_a_matlab_table_is_named(tmp_path):
    save_mat73(tmp_path / "a.mat", {"T": np.arange(6.0)})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["T"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
    with pytest.raises(ValueError, match=r"MATLAB objects, such as a table.*writetable"):
        read_log(tmp_path, **ROLES)


def test_structs_with_the_same_fields_are_runs(tmp_path):
    runs = [lag(60), lag(59, seed=1)]
    savemat(tmp_path / "a.mat", {"runs": list(map(arrays_of, runs))})
    for found, log in zip(values(read_log(tmp_path, **ROLES)), runs, strict=True):
        np.testing.assert_array_equal(found, log[["y", "u"]])


def test_one_more_state_than_actions(tmp_path):
    np.savez(tmp_path / "a.npz", y=lag().y, u=lag().u[:-1])
    with pytest.warns(DataWarning, match="missing cells.*row 199"):
        (rows,) = values(read_log(tmp_path, state="y", action="u"))
    np.testing.assert_array_equal(rows, lag()[["y", "u"]])


def test_numpy_archives_in_d4rls_layout(tmp_path):
    log = lag(20)
    arrays = {"observations": log[["y"]], "actions": log[["u"]], "rewards": -log.y}
    np.savez(tmp_path / "a.npz", **arrays, terminals=log.index == 9)
    assert [e.terminated for e in read_log(tmp_path).episodes] == [True, False]


def test_a_folder_takes_other_formats_only_without_plain_tables(tmp_path):
    FORMS["xlsx"](lag(seed=1), tmp_path)
    FORMS["plain"](lag(), tmp_path)
    (tmp_path / "notes.txt").write_text("Rig 4")
    np.testing.assert_array_equal(values(read_log(tmp_path, **ROLES)), [lag()[["y", "u"]]])
