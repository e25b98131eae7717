"""The logs of common programs read as saved, and `octrl inspect` accounts for the rest."""

import json

import numpy as np
import pandas as pd
import pytest
from known_logs import changes, lag, values
from scipy.io import savemat

from octrl_d3rlpy import DataWarning, open_shards, read_log
from octrl_d3rlpy.cli import main

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")

LOG = lag(120)
ROWS = list(LOG[["y", "u"]].itertuples(index=False))


@pytest.fixture
def inspect(capsys):
    def inspect(path, *options):
        assert main(["inspect", str(path), "--json", *options]) == 0
        facts = json.loads(capsys.readouterr().out)
        facts["roles"] = {column["name"]: column["role"] for column in facts["columns"]}
        facts["entries"] = " | ".join(entry["entry"] for entry in facts["account"])
        return facts

    return inspect


@pytest.fixture
def save(tmp_path):
    def save(lines, name="log.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / name

    return save


def assert_is_the_log(dataset, dt):
    np.testing.assert_allclose(values(dataset), [LOG[["y", "u"]]], atol=1e-5)
    assert dataset.columns.dt == pytest.approx(dt, rel=1e-3)


def moment(seconds, layout="%Y-%m-%dT%H:%M:%S.000Z"):
    return (pd.Timestamp("2024-07-01 09:00") + pd.Timedelta(seconds=seconds)).strftime(layout)


def history(*rooms):
    yield "entity_id,state,last_changed,current_temperature,hvac_action,temperature"
    for room in rooms:
        for k, (y, u) in enumerate(ROWS):
            yield f"climate.{room},heat,{moment(60 * k)},{y},{'heating' if u > 5 else 'idle'},20"
    yield from (f"sensor.valve,{LOG.u[k]},{moment(60 * k)}" for k in LOG.index[changes(LOG)])
    yield from (f"sensor.outdoor,{k / 10},{moment(30 * k)}" for k in range(240))


def test_home_assistants_attributes_are_signals_beside_the_states(save, inspect):
    path, roles = save(history("study")), {"time": "last_changed", "action": "sensor.valve"}
    assert_is_the_log(read_log(path, measured="current_temperature", **roles), 60)
    facts = inspect(path)
    assert facts["tables"][0]["rows"] == 372 and "'climate.study'" in facts["entries"]
    assert facts["roles"]["climate.study.temperature"] == "setpoint"
    path = save(history("study", "hall"))
    assert_is_the_log(read_log(path, measured="climate.hall.current_temperature", **roles), 60)
    with pytest.raises(ValueError, match=r"could mean.*climate\.study.*climate\.hall"):
        read_log(path, measured="current_temperature", action="hvac_action", time="last_changed")


def test_home_assistants_values_hold_until_they_change_or_are_unavailable(save):
    y, roles = LOG.y.round(1), {"time": "last_changed", "measured": "room", "action": "valve"}
    lines = ["entity_id,state,last_changed"]
    lines += [f"sensor.room,{y[k]},{moment(60 * k)}" for k in y.index[y.diff() != 0]]
    lines += [f"number.valve,{LOG.u[k]},{moment(60 * k)}" for k in y.index[changes(LOG)]]
    (rows,) = values(read_log(save(lines), **roles))
    assert 110 < len(rows) > y.diff().ne(0).sum()
    np.testing.assert_array_equal(rows, np.c_[y, LOG.u][: len(rows)])
    lines.insert(-6, f"number.valve,unavailable,{moment(60 * 55)}")
    with pytest.warns(DataWarning, match="valve' has missing cells.*5 times"):
        assert len(values(read_log(save(lines), **roles))) == 2


def test_keys_on_change_make_a_run_for_each_test(save, inspect):
    y, lines = LOG.y.round(1), ["Timestamp,Key,Value"]
    for run, name in enumerate(["ramp+", "ramp-", "step+", "step-"]):
        lines.append(f"{10 * run},/Test/State,{name}")
        for k, t in enumerate(10 * run + LOG.t):
            lines += [f"{t:.2f},/Drive/Volts,{LOG.u[k]}"] * bool(changes(LOG)[k])
            lines += [f"{t:.2f},/Drive/Position,{y[k]}"] * bool(not k or y[k] != y[k - 1])
    facts = inspect(path := save(lines))
    assert (facts["runs"], facts["gaps"], facts["warnings"]) == (4, 0, [])
    assert "logged on change" in facts["entries"]
    roles = {"measured": "Position", "action": "Volts", "episode": "/Test/State"}
    for rows in values(read_log(path, time="Timestamp", **roles)):
        np.testing.assert_allclose(rows[:110], np.c_[y, LOG.u][:110], atol=1e-9)


def test_a_sensor_on_the_clock_is_not_held_through_an_outage():
    log = LOG.assign(y=LOG.y.round(1))
    with pytest.warns(DataWarning, match="split at gaps"):
        read_log(
            [log[["t", "y"]].drop(range(50, 54)), log[["t", "u"]]], time="t", state="y", action="u"
        )


def test_klippers_heaters_are_told_apart(save, inspect):
    lines = [
        "Starting Klippy...",
        "[stepper_x]",
        "microsteps = 16",
        "[stepper_y]",
        "microsteps = 32",
    ]
    for k, (y, u) in enumerate(ROWS):
        lines.append(
            f"Stats {100.3 + k:.1f}: gcodein=0  mcu: mcu_awake=0.00{k % 7} freq=72000123 "
            f"heater_bed: target=60 temp={y} pwm={u} {f'sd_pos={k} ' * (k > 50)}sysload=0.{k} "
            f"print_time={k * 1.01:.3f} extruder: target=200 temp={200 - y} pwm={u / 2}"
        )
        lines += ["Probe at x=10.0 is z=1.2"] * (k == 30)
    facts = inspect(path := save(lines, "klippy.log"))
    assert (facts["time"], facts["dt"], facts["steps"]) == ("Stats", 1, 119)
    assert "--measured heater_bed.temp,extruder.temp " in facts["command"]
    assert "'microsteps'" in facts["entries"] and "value: 1, 2, 4" in facts["entries"]
    roles = {"measured": "heater_bed.temp", "action": "heater_bed.pwm", "time": "Stats"}
    assert_is_the_log(read_log(path, **roles), 1)
    with pytest.raises(ValueError, match=r"heater_bed\.temp.*extruder\.temp"):
        read_log(path, measured="temp", action="pwm", dt=1)


@pytest.mark.parametrize("is_decoded", [False, True])
def test_betaflights_blackbox(save, inspect, is_decoded):
    top = ['"Product","Blackbox flight data recorder"', '"rollPID","45,80,30"', '"looptime",125']
    top = [*top * 40, '"loopIteration","time","gyroADC[0]","motor[0]","flightModeFlags"']
    if is_decoded:
        top = ["loopIteration, time (us), gyroADC[0], motor[0], flightModeFlags (flags)"]
    rows = [f"{4 * k}, {55158008 + 500 * k}, {y}, {u}, ANGLE|AIR" for k, (y, u) in enumerate(ROWS)]
    path = save(top + rows)
    assert_is_the_log(read_log(path, time="time", measured="gyroADC", action="motor[0]"), 5e-4)
    assert inspect(path)["dt"] == 5e-4


def test_energyplus(save, inspect):
    lines = ["Date/Time,ROOM:Zone Air Temperature [C](TimeStep),ROOM:Heater Power [W](TimeStep) "]
    for k, (y, u) in enumerate(ROWS):
        quarter = k % 96 + 1
        lines.append(f" 07/0{1 + k // 96}  {quarter // 4:02}:{quarter % 4 * 15:02}:00,{y},{u} ")
    facts = inspect(path := save(lines))
    assert (facts["dt"], facts["runs"], facts["warnings"]) == (900, 1, [])
    _, y, u = lines[0].split(",")
    assert_is_the_log(read_log(path, time="Date/Time", measured=y, action=u), 900)


@pytest.mark.parametrize("segment", [120, 40])
@pytest.mark.parametrize(
    ("columns", "mark"), [("No", "."), ("No", ","), ("One", ","), ("Multi", ".")]
)
def test_labview(save, columns, mark, segment):
    lines = ["LabVIEW Measurement\t", f"Decimal_Separator\t{mark}", f"X_Columns\t{columns}"]
    lines += ["Time\t10:00:00", "***End_of_Header***\t"]
    between = "\t\t" if columns == "Multi" else "\t"
    for k, (y, u) in enumerate(ROWS):
        if k % segment == 0:
            own = {"Date": "2025/01/06", "Time": f"10:00:{k // 20:02}.25", "Y_Unit_Label": "V"}
            own |= {"X_Dimension": "Time", "X0": "0.0000E+0", "Delta_X": "0.050000"}
            lines += ["\t", "Channels\t2", *(f"{n}\t{v}{between}{v}\t" for n, v in own.items())]
            second = "X_Value\t" * (columns == "Multi")
            lines += ["***End_of_Header***\t", f"X_Value\tLevel\t{second}Pump\tComment"]
        t = "" if columns == "No" else f"{k / 20:.6f}"
        lines.append(
            f"{t}\t{y:.6f}\t{f'{t}{chr(9)}' * (columns == 'Multi')}{u:.3f}" + "\tok" * (k == 7)
        )
    path = save([line.replace(".", mark) for line in lines], "log.lvm")
    assert_is_the_log(read_log(path.parent, measured="Level (V)", action="Pump"), 0.05)


@pytest.mark.parametrize("version", [2, 3])
def test_a_lerobot_dataset_by_its_folder(tmp_path, inspect, version):
    run = pd.DataFrame(
        {
            "observation.state": [np.float32([y, -y]) for y, _ in ROWS],
            "action": [np.float32([u, k % 7]) for k, (_, u) in enumerate(ROWS)],
            "observation.image": [{"bytes": b"\x89PNG", "path": "a.png"}] * 120,
            "timestamp": np.float32(np.arange(120) / 30),
            "frame_index": range(120),
        }
    )
    runs = [run.assign(episode_index=k) for k in (0, 1)]
    for folder in ("meta", "data/chunk-000"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "meta/info.json").write_text('{"fps": 30}')
    pd.DataFrame({"task_index": [0]}).to_parquet(tmp_path / "meta/tasks.parquet")
    for k, part in enumerate(runs if version == 2 else [pd.concat(runs)]):
        part.to_parquet(tmp_path / f"data/chunk-000/file-{k}.parquet", index=False)
    expected = [np.c_[LOG.y, -LOG.y, LOG.u, np.arange(120) % 7]] * 2
    for source, options in (
        (tmp_path, {}),
        (tmp_path, {"dt": 1 / 30}),
        (runs, {"time": "timestamp"}),
    ):
        dataset = read_log(source, state="observation.state", action="action", **options)
        np.testing.assert_allclose(values(dataset), expected, atol=1e-5)
        assert dataset.columns.dt == pytest.approx(1 / 30, rel=1e-4)
    facts = inspect(tmp_path)
    assert facts["runs"] == 2 and "--action action_1,action_2" in facts["command"]
    assert "observation.image.bytes" in facts["entries"] and "tasks.parquet" in facts["entries"]


def test_parquets_named_range_and_lists_are_streamed_too_and_a_short_list_is_reported(tmp_path):
    frame = pd.DataFrame(
        {"x": LOG[["y", "u"]].to_numpy().tolist()}, pd.RangeIndex(0, 240, 2, name="t")
    )
    frame.to_parquet(tmp_path / "log.parquet", row_group_size=50)
    roles = {"time": "t", "state": "x_1", "action": "x_2"}
    assert_is_the_log(read_log(tmp_path, **roles), 2)
    assert_is_the_log(open_shards(tmp_path, **roles, shard_rows=50).head(), 2)
    frame.iloc[7, 0].pop(0)
    with pytest.warns(DataWarning, match="without numbers.*row 7"):
        read_log(frame, **roles, max_gap=4)


def test_simulinks_files_are_joined_on_their_first_rows(tmp_path, inspect):
    savemat(tmp_path / "pitch.mat", {"pitch": np.array([LOG.t, 0 * LOG.t, LOG.y])}, format="4")
    savemat(tmp_path / "voltage.mat", {"voltage": np.array([LOG.t, LOG.u])}, format="4")
    assert list(inspect(tmp_path)["roles"]) == ["pitch.2", "pitch.3", "voltage.2"]
    assert inspect(tmp_path, "--time=1", "--measured=pitch.3", "--action=voltage")["steps"] == 119
    assert_is_the_log(read_log(tmp_path, time="1", measured="pitch.3", action="voltage"), 0.05)


def test_json_is_read_as_records_or_columns_and_else_refused(save):
    roles, records = {"time": "t", "state": "y", "action": "u"}, LOG.to_dict("records")
    for document in (records, {"rig": 4, "rows": records}, LOG.to_dict("list")):
        for indent in (None, 1):
            assert_is_the_log(read_log(save([json.dumps(document, indent=indent)]), **roles), 0.05)
    runs = dict.fromkeys(["ramp", "step"], LOG.to_numpy().tolist())
    with pytest.raises(ValueError, match="JSON of a shape that is not read"):
        read_log(save([json.dumps(runs, indent=1)]), **roles)


def test_a_roasters_minutes_and_seconds(save, inspect):
    rows = [f"{k // 30:02}:{2 * k % 60:02}\t\t{y}\t{u}" for k, (y, u) in enumerate(ROWS)]
    path = save(["Date:03.02.2025\tUnit:C\tCHARGE:00:10", "Time1\tTime2\tBT\tBurner", *rows])
    facts = inspect(path, "--time=Time1", "--time-unit=s")
    assert (facts["dt"], facts["warnings"]) == (2, [])
    assert "at a guess" in inspect(path)["warnings"][0]


def test_each_set_point_is_paired_with_its_own_sensor(tmp_path, inspect):
    other = lag(120, seed=1)
    log = {"time": LOG.t, "xd": LOG.y + 90, "xb": other.y, "xb_sp": other.u, "xd_sp": LOG.u + 90}
    log |= {"reflux": LOG.y.cumsum(), "steam": np.sin(other.y)}
    pd.DataFrame(log).to_csv(tmp_path / "log.csv", index=False)
    command = inspect(tmp_path)["command"]
    assert "--action reflux,steam" in command and "-(xb - xb_sp)**2 -(xd - xd_sp)**2" in command


def test_the_account_of_a_table(save, inspect):
    rows = [f"{k},{y},{u},{'ERR' if k == 3 else k % 5},auto,,1,2" for k, (y, u) in enumerate(ROWS)]
    lines = ["Rig 4", "t,y,u,spare,mode,void,twin,twin", *rows[:9], "# paused", *rows[9:]]
    assert inspect(save(lines))["entries"].split(" | ") == [
        "Lines above the table: 1",
        "Comments on lines: 12",
        "Cells of 'spare' that are no numbers, on rows: 6",
        "Columns of text or of times: 'mode'",
        "Columns that are empty: 'void'",
        "Columns that share a name: 'twin', 'twin'",
    ]
