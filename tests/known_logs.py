"""One log, and the forms in which loggers, historians and lab tools save it."""

import gzip
import json
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import xlwt
from scipy.io import savemat

ROLES = {"time": "t", "state": "y", "action": "u"}
EPOCH = 1_700_000_000


def lag(rows=200, dt=0.05, hold=10, seed=0):
    """A first-order lag under random steps."""
    u = np.random.default_rng(seed).uniform(0, 10, rows).round(3).repeat(hold)[:rows]
    y = np.zeros(rows)
    for k in range(rows - 1):
        y[k + 1] = y[k] + (u[k] - y[k]) / 20
    return pd.DataFrame({"t": (dt * np.arange(rows)).round(9), "y": y.round(6), "u": u})


def values(dataset):
    """States and actions side by side, an array for each episode."""
    return [np.hstack([e.observations, e.actions]) for e in dataset.episodes]


def changes(log):
    return log.u.diff() != 0


def ticks(log, per_second, start=0):
    return (log.t * per_second).round().astype("int64") + start * per_second


def stamps(log):
    return pd.Timestamp("2024-03-13 23:59:58") + pd.to_timedelta(ticks(log, 1000), "ms")


def save_mat73(path, arrays):
    """As MATLAB does: transposed, with a class, behind a header of 512 bytes."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            dataset = file.create_dataset(name, data=np.atleast_2d(array.T), compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_xlsx(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    book.save(path)


def rows_of(log):
    return [list(log.columns), *log.itertuples(index=False)]


def arrays_of(log):
    return {name: log[name].to_numpy() for name in log}


# Each form writes a log into an empty folder, and returns the options that differ from ROLES.
FORMS = {}


def form(write):
    FORMS[write.__name__] = write
    return write


def table(name, change, **options):
    def write(log, folder):
        change(log).to_csv(folder / "log.csv", index=False)
        return options

    FORMS[name] = write


def clock(name, label, per_second, start=0, **options):
    def change(log):
        times = ticks(log, per_second, start) if per_second >= 1 else log.t * per_second + start
        return log.assign(t=times).rename(columns={"t": label})

    table(name, change, time=label, **options)


def lines(name, line, before=(), between=()):
    def write(log, folder):
        text = [line(*row) for row in log.itertuples(index=False)]
        (folder / "serial.txt").write_text("\r\n".join([*before, *text[:3], *between, *text[3:]]))

    FORMS[name] = write


def long(log):
    sensor = pd.DataFrame({"entity_id": "sensor.y", "state": log.y, "t": log.t})
    command = pd.DataFrame({"entity_id": "number.u", "state": log.u, "t": log.t})
    return pd.concat([sensor, command[changes(log)], sensor.assign(entity_id="sun", state="up")])


def interleaved(log):
    late = log[["t", "u"]].assign(t=log.t + log.t[1] / 50)
    return pd.concat([log[["t", "y"]], late]).sort_values("t")


table("plain", lambda log: log)
clock("millis", "millis", 1000, 1)
clock("micros", "time (us)", 10**6, 13)
clock("camel_case", "TimeUS", 10**6)
clock("minutes", "time [min]", 1 / 60)
clock("hours", "t/h", 1 / 3600)
clock("epoch_ms", "t", 1000, EPOCH)
clock("epoch_us", "t", 10**6, EPOCH)
clock("stated_unit", "t", 1000, time_unit="ms")
table(
    "ros_ns",
    lambda log: log.assign(t=ticks(log, 10**9, EPOCH)).set_axis(
        ["%time", "field.y", "field.u"], axis=1
    ),
    time="time",
)
table(
    "date_and_time",
    lambda log: log.assign(Date=stamps(log).dt.date, t=stamps(log).dt.strftime("%H:%M:%S.%f")),
    time="Date,t",
)
table("units_in_names", lambda log: log.set_axis(["t (s)", "y [m]", "u (%)"], axis=1))
table("sparse_action", lambda log: log.assign(u=log.u.where(changes(log))))
table("sparse_newest_first", lambda log: log.assign(u=log.u.where(changes(log)))[::-1])
table("interleaved", interleaved)
table("blocks", lambda log: pd.concat([log[["t", "y"]], log[["t", "u"]]]))
table("long", long, state="sensor.y", action="number.u")
table("long_by_time", lambda log: long(log).sort_values("t", ascending=False))
lines("serial", "t:{},y:{},u:{}".format, ["\0\xff boot", "IP: 192.168.1.20"], ["wifi lost", ""])
lines("serial_equals", "t = {} s  y = {}V  u={}%".format, ["rst:0x1 (POWERON_RESET)"])
lines("serial_by_line", "t: {}\ny: {}\nu: {}\n".format)
lines("arduino_ide", "12:00:01.250 -> t:{}\ty:{}\tu:{}".format)
lines("json_lines", lambda t, y, u: json.dumps({"t": t, "y": y, "u": u, "mode": "auto"}))


@form
def headerless(log, folder):
    log.to_csv(folder / "log.csv", index=False, header=False)
    return {"time": "1", "state": "2", "action": "3"}


@form
def headerless_below_a_title(log, folder):
    text = log.to_csv(index=False, header=False, sep=";", decimal=",")
    (folder / "log.csv").write_text(f"Rig 4\n\n{text}")
    return {"time": "1", "state": "c2", "action": "col3"}


@form
def topics(log, folder):
    log[["t", "y"]].to_csv(folder / "state.csv", index=False)
    log[["t", "u"]][changes(log)].to_csv(folder / "cmd.csv", index=False)


@form
def named_by_file(log, folder):
    for name in "yu":
        log[["t", name]].rename(columns={name: "value"}).to_csv(folder / f"{name}.csv", index=False)


@form
def parquet_topics(log, folder):
    for name in "yu":
        log[["t", name]].assign(t=stamps(log)).to_parquet(folder / f"topic_{name}.parquet")


@form
def gzipped(log, folder):
    (folder / "log.csv.gz").write_bytes(gzip.compress(log.to_csv(index=False).encode()))


@form
def zipped(log, folder):
    with zipfile.ZipFile(folder / "logs.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("logs/state.csv", log[["t", "y"]].to_csv(index=False))
        archive.writestr("logs/cmd.tsv", log[["t", "u"]].to_csv(index=False, sep="\t"))
        archive.writestr("README.txt", "Two signals.")
        archive.writestr("__MACOSX/logs/._state.csv", b"\0\5\26\7")


@form
def xlsx(log, folder):
    notes = [["Operator", "none"], ["Rig", 4]]
    save_xlsx(folder / "log.xlsx", Notes=notes, Data=[["Rig 4"], [], *rows_of(log)])


@form
def xlsx_by_signal(log, folder):
    log = log.assign(t=stamps(log))
    save_xlsx(folder / "log.xlsx", A=rows_of(log[["t", "y"]]), B=rows_of(log[["t", "u"]]))


@form
def xls(log, folder):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for i, row in enumerate(rows_of(log)):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(folder / "log.xls")


@form
def text_named_xls(log, folder):
    log.to_csv(folder / "log.xls", index=False, sep="\t")


@form
def mat(log, folder):
    savemat(folder / "log.mat", arrays_of(log) | {"gain": 3.0, "note": "rig 4"})


@form
def mat4(log, folder):
    savemat(folder / "log.mat", arrays_of(log), format="4", oned_as="column")


@form
def mat_struct(log, folder):
    savemat(folder / "log.mat", {"out": arrays_of(log)}, do_compression=True)


@form
def mat73(log, folder):
    save_mat73(folder / "log.mat", {f"out/{name}": a for name, a in arrays_of(log).items()})


@form
def mat73_matrix(log, folder):
    save_mat73(folder / "log.mat", {"data": log.to_numpy()})
    return {"time": "1", "state": "2", "action": "3"}


@form
def npz(log, folder):
    np.savez_compressed(folder / "log.npz", t=log.t, x=log[["y", "u"]].to_numpy().T)
    return {"state": "x_1", "action": "x2"}


@form
def npy_records(log, folder):
    np.save(folder / "log.npy", log.to_records(index=False))


@form
def hdf5(log, folder):
    with h5py.File(folder / "log.h5", "w") as file:
        file.update({"state/t": log.t, "state/y": log.y})
        file.update({"cmd/t": log.t[changes(log)], "cmd/u": log.u[changes(log)]})


@form
def tuples(log, folder):
    rows = log.assign(y_next=log.y.shift(-1))[:-1]
    rows[["y", "u", "y_next"]].to_csv(folder / "log.csv", index=False)
    return {"time": None, "next_state": "y_next", "dt": log.t[1]}


@form
def clock_for_each_signal(log, folder):
    commands = log[["t", "u"]][changes(log)].reset_index(drop=True).rename(columns={"t": "t_u"})
    log[["t", "y"]].join(commands).to_csv(folder / "log.csv", index=False)
    return {"time": "t,t_u"}


@form
def spaces_and_units(log, folder):
    text = log.to_csv(index=False, header=False, sep=" ")
    (folder / "log.txt").write_text(f"t (s)  y  u [%]\n{text}")


@form
def row_names(log, folder):
    log.set_axis(log.index + 1).to_csv(folder / "log.tsv", sep="\t", index_label=False)


@form
def below_numeric_settings(log, folder):
    settings = "Model,Scope\nAttenuation,10,10\nUnits,V,V\nOffset,0,0\nScale,1,1\nLabel,,\n"
    (folder / "log.csv").write_text(settings + log.to_csv(index=False))


@form
def channels_beside_their_clock(log, folder):
    channels = [{"Data": log[name].to_numpy(), "Name": name} for name in "yu"]
    savemat(folder / "log.mat", {"rec": {"time": {"Data": log.t.to_numpy()}, "Y": channels}})
    return {"time": "rec.time.Data", "state": "rec.Y_1.Data", "action": "rec.Y_2.Data"}


@form
def unit_as_an_attribute(log, folder):
    with h5py.File(folder / "log.h5", "w") as file:
        file.update(arrays_of(log.assign(t=ticks(log, 1000))))
        file["t"].attrs["units"] = "ms"


table(
    "historian",
    lambda log: long(log).set_axis(["VarName", "VarValue", "t"], axis=1).assign(Validity=1),
)
lines("serial_with_suffixes", lambda t, y, u: f"t={round(1000 * t)}ms, y={y}, u={u}")
lines("arduino_ide_table", "12:00:01.250 -> {},{},{}".format, ["12:00:01.100 -> t,y,u"])


@form
def json_records(log, folder):
    (folder / "log.txt").write_text(json.dumps(log.to_dict("records"), indent=1))


@form
def labview(log, folder):
    header = "LabVIEW Measurement\t\nX_Columns\tOne\n***End_of_Header***\t\n\nChannels\t2\n"
    rows = log.rename(columns={"t": "X_Value"}).to_csv(index=False, sep="\t")
    (folder / "log.lvm").write_text(f"{header}***End_of_Header***\t\n{rows}")
    return {"time": "X_Value"}


@form
def parquet_lists(log, folder):
    lists = {"t": log.t, "y": log[["y"]].to_numpy().tolist(), "u": log[["u"]].to_numpy().tolist()}
    pd.DataFrame(lists).to_parquet(folder / "log.parquet")
