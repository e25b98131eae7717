"""`read_log`: logs in any format in, a d3rlpy dataset out."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import pandas as pd

from ...signals.names import Names, split_names
from ..episodes import LogDataset, to_episodes
from ..findings import Findings
from ..rows import MAX_ROWS
from ..tabular.runs import Request
from .formats import SheetReader, holds_episodes
from .h5 import label_episodes, read_h5_files
from .minari import read_minari
from .sources import minari_name
from .tables import Log, completed, expand, read_rows, read_sheets


def read_log(
    source: Log | Iterable[Log],
    *,
    state: Names = None,
    action: Names = None,
    measured: Names = None,
    setpoint: Names = None,
    disturbance: Names = None,
    reward: str | None = None,
    next_state: Names = None,
    time: str | None = None,
    time_unit: str | None = None,
    episode: str | None = None,
    terminal: str | None = None,
    timeout: str | None = None,
    angle: Names = (),
    dt: float | None = None,
    max_gap: float | None = None,
    exclude: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> LogDataset:
    """Reads logs into a d3rlpy dataset.

    A row holds a state, the action applied from then until the next row, and that step's reward.
    A table that has every column starts a new episode; those that have some are joined on time.
    Names ignore case, spaces and underscores, and may leave out a unit or a dotted prefix.

    Args:
        source: A file, a folder, a pattern such as ``"runs/*.csv"``, a DataFrame, or a list of
            those. A file may be a text table (also in gzip or zip), serial output, JSON, LabVIEW,
            Parquet, Excel, MATLAB, NumPy or HDF5, or a dataset of d3rlpy, D4RL or NeoRL. A Minari
            dataset is given by its folder or as ``"minari:ID"``, and goes to `read_minari`.
        state: The state's columns, as a list or as ``"x,v"``. Without a header they are numbered
            from 1, and the name of a vector stands for all its columns. In a d3rlpy or D4RL file,
            which has no names, this optionally gives them.
        action: The action's columns, likewise.
        measured: In place of ``state``: sensors, which need not be the whole state. A fit then has
            memory.
        setpoint: The operator's wishes, which do not move the plant.
        disturbance: What moves the plant, and no action moves. An observation is the state or the
            sensors, then the set-points, then the disturbances.
        reward: A column, or a `Formula` over columns. By default zero, or a dataset's own.
            ``next(x)`` is the state x in the next row. A fit keeps a formula exactly if it holds
            only states and actions.
        next_state: If each row is a whole transition, the column in which each sensor arrived.
        time: A column of numbers or timestamps, or two as in ``"Date,Time"``. Without one, rows are
            evenly spaced.
        time_unit: Of those numbers: ns, us, ms, s, min, h or d. By default the header's, or that
            which the size of an epoch shows, or else a guess with a warning. Or the layout of
            stamps that leave it in doubt, such as ``"mm:ss"``, ``"hhmmss"`` or ``"dmy"``.
        episode: A column whose value changes when a new episode starts.
        terminal: A column that flags the last row of an episode that ended for good.
        timeout: A column that flags the last row of an episode that was merely cut off.
        angle: The state columns that are angles, in radians.
        dt: The control interval in seconds, to which a timed log is resampled; by default the
            log's own. Without ``time``, it just states the interval between rows.
        max_gap: A longer pause, in seconds, splits the episode. By default 1.5 times the longer of
            ``dt`` and the log's normal interval.
        exclude: A formula over any columns of a table, such as ``"mode != 1"`` or
            ``"time < '2024-01-31 08:00'"``. The rows where it is true are left out, and no
            transition spans them.
        encoding: Of text files, if neither Unicode nor Windows-1252.
        decimal: ``"."`` or ``","``, for text that leaves it in doubt.

    Returns:
        Episodes in float64 and in the user's own columns, described by ``.columns``.

    Raises:
        ValueError: The log is ambiguous, unusable or too large. The message says where and why.

    Warns:
        DataWarning: Once for each kind of repair.

    Examples:
        >>> log.to_csv("tank.csv", index=False)
        >>> tank = read_log("tank.csv", state="level", action="pump", reward="-level**2", dt=0.5)
        >>> tank.transition_count
        999
    """
    of_tables = any((time, time_unit, next_state, episode, terminal, timeout, max_gap, exclude))
    if isinstance(source, Iterable) and not isinstance(source, str | pd.DataFrame):
        source = list(source)
    given = source if isinstance(source, list) else [source]
    if minari := next(filter(None, map(minari_name, given)), None):
        if len(given) > 1 or of_tables:
            raise ValueError(
                "A Minari dataset is read alone, with only the columns' names, reward and dt."
            )
        roles = {"measured": measured, "setpoint": setpoint, "disturbance": disturbance}
        return read_minari(
            minari, state=state, action=action, reward=reward, angle=angle, dt=dt, **roles
        )

    logs = expand(source)
    state, measured, angle = split_names(state), split_names(measured), split_names(angle)
    sensors = state + measured
    recorded = [log for log in logs if isinstance(log, Path) and holds_episodes(log, sensors)]
    if recorded:
        if len(recorded) < len(logs) or of_tables:
            raise ValueError(
                "A d3rlpy or D4RL file holds finished episodes: read it apart from tables, and "
                "without time, next_state, episode, terminal, timeout, max_gap or exclude."
            )
        return label_episodes(
            read_h5_files(recorded),
            state,
            action,
            reward,
            angle,
            dt,
            measured,
            setpoint,
            disturbance,
        )

    options = {
        "state": state,
        "action": split_names(action),
        "measured": measured,
        "setpoint": split_names(setpoint),
        "disturbance": split_names(disturbance),
        "reward": reward,
        "next_state": split_names(next_state),
        "time": time,
        "episode": episode,
        "terminal": terminal,
        "timeout": timeout,
        "dt": dt,
        "max_gap": max_gap,
        "exclude": exclude,
    }
    reader, findings = SheetReader.of(Request.of(**options), encoding, decimal), Findings()
    sheets = read_sheets(logs, reader, findings)
    # These two may name what only the first log shows: a vector's column, or an implied time.
    options = completed(options | {"angle": angle, "time_unit": time_unit}, first := next(sheets))
    sheets = chain([first], sheets)
    del first
    runs, columns, formula, *_ = read_rows(sheets, Request.of(**options), findings, MAX_ROWS)
    return LogDataset([episode for rows in runs for episode in to_episodes(rows)], columns, formula)
