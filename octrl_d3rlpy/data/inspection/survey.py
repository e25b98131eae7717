"""What a log holds, found by reading it as a fit would, with a guess at every role."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...signals.names import matches, short_names, split_names, split_unit
from ..findings import DataWarning, Findings, warn
from ..quality.excitation import require_next_row
from ..quality.stretches import bad_steps
from ..readers.formats import SheetReader, holds_episodes
from ..readers.sources import passed_over
from ..readers.tables import Reading, completed, expand, read_rows, read_sheets
from ..rows import MAX_ROWS, Steps, route_of
from ..tabular.exclusion import Exclusion, held
from ..tabular.long_tables import split_by_tag
from ..tabular.runs import Request, absent_from
from ..tabular.sheets import Sheet
from ..tabular.time_units import TimeUnit
from .columns import told_apart, traces_of
from .episode_tables import episode_table
from .roles import episode_tag, guess_roles, role_by_name, time_column, words_of
from .traces import Trace

_SINGLE = ("episode", "terminal", "timeout", "reward")
_SEVERAL = ("state", "measured", "action", "setpoint", "disturbance", "next_state")
_INTERVALS = ("ts", "dt", "sampletime", "samplingtime", "period")


@dataclass
class Survey:
    """The findings on some logs.

    Attributes:
        tables: The origin, rows and columns of each table.
        is_cut: Whether a table has more rows than were read.
        is_dataset: Whether the logs are finished episodes, whose columns have no names.
        unit: Of the time column, if there is one.
        traces: Every column of numbers.
        roles: What each of those looks like, by label.
        options: Keywords of ``read_log``: the user's, and the guesses.
        reading: The rows that those give, unless ``problem`` says why not.
        steps: Their steps, without the bad stretches.
        notes: The warnings that reading gave, and those of bad stretches.
        account: What was left out or adjusted without a warning, and in which files.
    """

    tables: list[tuple[str, int, int]]
    is_cut: bool
    is_dataset: bool
    unit: TimeUnit | None = None
    traces: list[Trace] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    reading: Reading | None = None
    steps: Steps | None = None
    problem: str | None = None
    notes: list[str] = field(default_factory=list)
    account: dict[str, list[str]] = field(default_factory=dict)

    def name_of(self, label: str) -> str:
        """The shortest name that picks out a column."""
        labels = [trace.label for trace in self.traces] + [self.options.get("time", "")]
        name = split_unit(label)[0]
        return name if [labels[i] for i in matches(name, labels)] == [label] else label.strip()

    def having(self, role: str) -> list[Trace]:
        return [trace for trace in self.traces if self.roles[trace.label] == role]


@contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """Collects the warnings about the data in place of showing them."""
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        try:
            yield
        finally:
            notes += [str(w.message) for w in caught or () if w.category is DataWarning]


def survey(sources: Sequence[str], given: Mapping[str, Any], rows: int) -> Survey:
    """Reads the first ``rows`` of each table. ``given`` are keywords of ``read_log``."""
    findings, notes = Findings(), list[str]()
    with noting(notes):
        found = _survey(sources, given, rows, findings)
        findings.warn()
    found.notes, found.account = list(dict.fromkeys(notes)), findings.account
    return found


def _survey(
    sources: Sequence[str], given: Mapping[str, Any], rows: int, findings: Findings
) -> Survey:
    paths = [Path(str(path)) for path in expand(sources)]
    for source in sources:
        findings.omit(source, "Other files", passed_over(source, paths))
    named = [name for role in _SEVERAL for name in split_names(given.get(role))]
    reader = SheetReader(named, (), given.get("encoding"), given.get("decimal"), rows + 1)
    sensors = split_names(given.get("state")) + split_names(given.get("measured"))
    is_dataset = all(holds_episodes(path, sensors) for path in paths)
    if is_dataset and "exclude" in given:
        raise ValueError("exclude applies to tables, and a d3rlpy or D4RL file holds episodes.")
    logs = (
        [[episode_table(path, rows + 1)] for path in paths]
        if is_dataset
        else list(read_sheets(paths, reader, findings))
    )
    is_cut = any(len(sheet.frame) > rows for log in logs for sheet in log)
    logs = [[replace(sheet, frame=sheet.frame[:rows]) for sheet in log] for log in logs]
    sheets = [sheet for log in logs for sheet in log]
    found = Survey([(s.origin, len(s.frame), s.frame.shape[1]) for s in sheets], is_cut, is_dataset)
    given = {
        key: ",".join(value) if isinstance(value, tuple) else value
        for key, value in completed(given, sheets).items()
    }
    options = found.options = dict(given)
    if not is_dataset and "time" not in options and "next_state" not in options:
        clocks = [name for sheet in sheets for name in split_names(time_column(sheet))]
        options |= {"time": ",".join(dict.fromkeys(clocks))} if clocks else {}
    if episodes := [
        label for s in sheets for label in _labels(s) if role_by_name(label) == "episode"
    ]:
        options.setdefault("episode", episodes[0])
    keys = [*split_names(options.get("time")), *filter(None, map(options.get, ("time", "episode")))]
    logs = [[part for s in log for part in split_by_tag(s, None, keys, findings)] for log in logs]
    if _are_named_by_file(sheets, keys):
        logs = [[s.answering_to([s.name], keys) for s in log] for log in logs]
    logs = told_apart(logs, keys, named)
    logs = [[s.answering_to(named, keys) for s in log] for log in logs]
    sheets = [sheet for log in logs for sheet in log]
    if "episode" not in options and (tag := episode_tag(sheets)):
        options["episode"] = tag
        keys.append(tag)
    found.traces, found.unit = traces_of(sheets, keys, options, findings)

    labels = [trace.label for trace in found.traces]
    own: dict[str, str] = {}
    for role in (*_SINGLE, *_SEVERAL) if not is_dataset else ():
        for name in (
            split_names(given.get(role)) if role in _SEVERAL else filter(None, [given.get(role)])
        ):
            if role in _SEVERAL and not matches(name, labels):
                raise absent_from(name, sheets)
            own |= {
                labels[i]: "sensor" if role in ("state", "measured") else role
                for i in matches(name, labels)
            }
    if is_dataset:
        own = {label: {"s": "sensor", "a": "action"}.get(label[0], label) for label in labels}
    # One value beside many is a setting, as a program prints them when it starts.
    settings = [t.label for t in found.traces if len(t.values) == 1 < t.rows and t.label not in own]
    findings.omit(sheets[0].origin, "Columns with a single value", settings)
    found.traces = [trace for trace in found.traces if trace.label not in settings]
    if "exclude" in given:
        own = dict.fromkeys(_selectors(Exclusion(given["exclude"]), sheets), "other") | own
    found.roles = guess_roles(found.traces, own)
    _fill_options(found)
    if not (found.having("action") and found.having("sensor")):
        lacking = "a sensor" if found.having("action") else "an action"
        found.problem = f"No column looks like {lacking}. Name them with --measured and --action."
        return found
    try:
        asked = {k: v for k, v in options.items() if k not in ("encoding", "decimal")}
        found.reading = read_rows(logs, Request.of(**asked), findings, MAX_ROWS)
    except ValueError as error:
        found.problem = str(error)
    else:
        found.steps = sound_steps(found.reading)
        try:
            require_next_row(found.steps, found.reading.columns)
        except ValueError as error:
            warn(str(error))
    return found


def sound_steps(reading: Reading) -> Steps:
    """The steps without the bad stretches, of which it warns as a fit does."""
    steps, findings = Steps.of_rows(reading.runs, reading.columns), Findings()
    bad = bad_steps(steps, reading.columns, route_of(reading.runs), findings)
    findings.warn()
    return steps.without(bad)


def _selectors(exclude: Exclusion, sheets: Sequence[Sheet]) -> Iterator[str]:
    """The columns of the formula, such as a mode, that have one value in the rows that it keeps."""
    for sheet in (sheet for sheet in sheets if all(map(sheet.has, exclude.names))):
        columns = {name: held(sheet.column(name)) for name in exclude.names}
        kept = ~exclude(columns.__getitem__, sheet.origin, sheet.decimal)
        yield from (str(c.name) for c in columns.values() if c[kept].nunique() == 1)


def _labels(sheet: Sheet) -> list[str]:
    """The columns that take few values, as a run's name does."""
    return [
        str(label) for label, c in sheet.frame.iloc[:, :100].items() if c.nunique() <= len(c) / 2
    ]


def _are_named_by_file(every: Sequence[Sheet], keys: Sequence[str]) -> bool:
    """Whether each file has one signal, and they all call it the same."""
    if len(every) < 2 or any(sheet.frame.shape[1] > 3 for sheet in every):
        return False
    values = [sheet.value_column(keys) for sheet in every]
    labels = {
        None if i is None else sheet.header[i] for sheet, i in zip(every, values, strict=True)
    }
    is_lone = all(sum(map(s.is_numeric, range(s.frame.shape[1]))) <= 2 for s in every)
    return len(labels) == 1 and None not in labels and is_lone and bool(keys)


def _fill_options(found: Survey) -> None:
    """Adds the guesses to the options."""
    options = found.options
    names = {
        role: [found.name_of(t.label) for t in found.having(role)]
        for role in set(found.roles.values())
    }
    sensors = found.having("sensor")
    # Sensors are the whole state only if the log says so, or if each position has its velocity.
    rates = [t for t in sensors if {"vel", "velocity", "omega"} & set(words_of(t.label))]
    is_state = found.is_dataset or "next_state" in names or 2 * len(rates) == len(sensors)
    if options.keys().isdisjoint(("state", "measured")):
        names["state" if is_state else "measured"] = names.get("sensor", [])
    if "next_state" in names:
        options.pop("time", None)
    for role in _SEVERAL:
        if names.get(role) and (found.is_dataset or role not in options):
            options[role] = ",".join(names[role])
    for role in _SINGLE:
        if names.get(role):
            options.setdefault(role, names[role][0])
    for trace in found.having("constant"):
        is_interval = "".join(words_of(short_names(trace.label)[-1])) in _INTERVALS
        if is_interval and "time" not in options and trace.values[0] > 0:
            options.setdefault("dt", float(trace.values[0]))
