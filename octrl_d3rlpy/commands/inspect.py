"""Show what a log holds, whether it is enough to learn from, and how to fit it."""

import argparse
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import common

if TYPE_CHECKING:
    from ..data.inspection.survey import Survey

# Rows of each table that are read unless --rows is given: a budget, for a quick look at a long log.
_ROWS = 100_000
# The most columns, and entries of the account, that are printed. --json lists them all.
_LISTED_COLUMNS = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logs", nargs="+", metavar="LOG", help="a file, folder or pattern")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw a .png, .svg or .pdf")
    parser.add_argument(
        "--rows", type=common.count, default=_ROWS, help=f"of each table (default: {_ROWS:,})"
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    common.add_log_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..data.inspection import advice, plots
    from ..data.inspection.survey import survey
    from ..data.readers.sources import minari_name
    from .outputs import require_outputs

    if any(map(minari_name, arguments.logs)):
        raise ValueError("inspect reads files. A Minari dataset goes straight to octrl fit.")
    require_outputs({"--plot": arguments.plot}, arguments.logs)
    if arguments.plot and arguments.plot.suffix.lower() not in plots.FORMATS:
        raise ValueError(f"--plot must end in {', '.join(plots.FORMATS)}, not {arguments.plot}.")
    given = common.log_options(arguments)
    found = survey(arguments.logs, given, arguments.rows)
    result = _facts(found)
    if found.reading:
        result["excitation"] = advice.excitation(found.reading, found.steps)._asdict()
        result["command"] = advice.fit_command(arguments.logs, found, given)
    if arguments.json:
        common.print_json(result)
    else:
        print("\n".join(_printable(line) for line in _lines(found, result)), flush=True)
    if arguments.plot:
        plots.save_plot(found.traces, found.roles, "time" in found.options, arguments.plot)


def _facts(found: "Survey") -> dict[str, Any]:
    runs = found.reading.runs if found.reading else None
    return {
        "tables": [dict(zip(("origin", "rows", "columns"), t, strict=True)) for t in found.tables],
        "whole": not found.is_cut,
        "time": found.options.get("time"),
        "time_unit": (found.unit and (found.unit.symbol or found.unit.layout)) or None,
        "dt": found.reading and found.reading.columns.dt,
        "runs": runs and sum(int(rows.starts.sum()) for rows in runs),
        "steps": runs and sum(int((~rows.starts).sum()) for rows in runs),
        "gaps": found.reading and found.reading.gaps,
        "excluded": found.reading and found.reading.excluded,
        "columns": [
            {
                "name": trace.label.strip(),
                "unit": trace.unit,
                "role": found.roles[trace.label],
                "readings": len(trace.values),
                "min": float(trace.values.min()),
                "max": float(trace.values.max()),
            }
            for trace in found.traces
        ],
        "account": [{"entry": entry, "origins": own} for entry, own in found.account.items()],
        "warnings": found.notes,
        "problem": found.problem,
        "excitation": None,
        "command": None,
    }


def _lines(found: "Survey", facts: dict[str, Any]) -> list[str]:
    lines = [
        f"{origin}: {rows:,} rows, {width} columns" for origin, rows, width in found.tables[:10]
    ]
    if len(found.tables) > 10:
        lines.append(f"... and {len(found.tables) - 10} more tables")
    if found.is_cut:
        lines.append("Only these first rows were read; --rows reads more.")
    if facts["time"] and found.unit:
        unit = f"in {found.unit.name}" if found.unit.symbol else f"as {found.unit.layout}"
        unit = f"{unit}, {found.unit.evidence}" if facts["time_unit"] else "timestamps"
        lines.append(f"Time: {facts['time']!r}, {unit}.")
    else:
        lines.append("Time: no column, so the rows are taken to be evenly spaced.")
    if found.reading:
        rate = f" of {facts['dt']:.4g} s" if facts["dt"] else ""
        runs, gaps = (_counted(facts[f"{word}s"], word) for word in ("run", "gap"))
        pieces = f"{runs}, {gaps}" if facts["time"] else runs
        lines.append(f"Read: {facts['steps']:,} steps{rate} in {pieces}.")
        if facts["excluded"]:
            lines.append(f"Excluded: {_counted(facts['excluded'], 'row')}.")
    lines += ["", *_table(found, facts["columns"])]
    if found.account:
        lines += ["", "Left out or adjusted:", *_account(found)]
    paragraphs = [f"Warning: {note}" for note in found.notes]
    if found.problem:
        paragraphs.append(f"With these roles the log cannot be read: {found.problem}")
    if excitation := facts["excitation"]:
        answer = "The actions vary enough." if excitation["is_enough"] else "Excitation is poor."
        paragraphs += [" ".join([answer, *excitation["findings"]]), excitation["test"]]
    for paragraph in filter(None, paragraphs):
        lines += [
            "",
            *textwrap.wrap(paragraph, 100, break_long_words=False, break_on_hyphens=False),
        ]
    if facts["command"]:
        hint = "Check the roles"
        if "reward" not in found.options:
            hint += ", and write your own goal as the reward"
        lines += ["", f"{hint}. Then try:", "", f"  {facts['command']}"]
    return lines


def _account(found: "Survey") -> list[str]:
    lines = []
    for entry, (first, *others) in list(found.account.items())[:_LISTED_COLUMNS]:
        more = f" and {len(others):,} more" if others else ""
        place = f" ({first}{more})" if len(found.tables) > 1 else ""
        lines += textwrap.wrap(
            f"{entry}{place}", 100, initial_indent="  ", subsequent_indent="    "
        )
    if len(found.account) > _LISTED_COLUMNS:
        lines.append(
            f"  ... and {len(found.account) - _LISTED_COLUMNS} more; --json lists them all"
        )
    return lines


def _table(found: "Survey", columns: list[dict[str, Any]]) -> list[str]:
    from ..data.inspection.plots import span, sparkline

    is_unicode = (sys.stdout.encoding or "utf").lower().startswith("utf")
    levels = "\u2581\u2582\u2583\u2584\u2585\u2586\u2587\u2588" if is_unicode else "_.-~^"
    start, end = span(found.traces)
    rows = [["column", "unit", "looks like", "readings", "min", "max", "signal"]]
    for trace, column in zip(found.traces[:_LISTED_COLUMNS], columns, strict=False):
        figures = f"{column['readings']:,}", f"{column['min']:.5g}", f"{column['max']:.5g}"
        role = column["role"].replace("setpoint", "set-point").replace("_", " ")
        picture = sparkline(trace, start, end, 40, levels)
        rows.append([found.name_of(trace.label)[:60], trace.unit, role, *figures, picture])
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            f"{cell:{side}{width}}"
            for cell, side, width in zip(row, "<<<>>><", widths, strict=True)
        ).rstrip()
        for row in rows
    ]
    if len(columns) > _LISTED_COLUMNS:
        lines.append(f"... and {len(columns) - _LISTED_COLUMNS} more; --json lists them all")
    return lines


def _counted(count: int, word: str) -> str:
    return f"{count:,} {word}{'s' * (count != 1)}"


def _printable(line: str) -> str:
    """Keeps a column's name from steering the terminal."""
    return "".join(c if c.isprintable() or c in "\u00a0\u202f" else "?" for c in line)
