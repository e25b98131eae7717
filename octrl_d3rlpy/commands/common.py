"""Options and output that several subcommands share."""

import argparse
import json
import math
import re
import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..data.episodes import LogDataset
    from ..ope.verdict import Verdict
    from ..signals.columns import Columns

#: The options that name the columns of an observation.
ROLES = ("state", "measured", "setpoint", "disturbance")
_LOG_OPTIONS = {
    "state": "state columns, separated by commas",
    "action": "action columns, separated by commas",
    "measured": "in place of --state: sensors, which need not be the whole state",
    "setpoint": "columns that hold the operator's wishes",
    "disturbance": "columns that move the plant, and that no action moves",
    "reward": "a column, or a formula over columns such as --reward='-x**2 - 0.1*u**2'",
    "next_state": "if each row is a whole transition, the columns in which the sensors arrived",
    "time": "the time column, of numbers or timestamps; or two, as in Date,Time",
    "time_unit": "ns, us, ms, s, min, h or d, or a layout such as mm:ss (default: from the file)",
    "angle": "state columns that are angles in radians, separated by commas",
    "episode": "the column that names each row's run; a file is one run by default",
    "terminal": "the column that flags rows on which a run ended for good",
    "timeout": "the column that flags rows on which a run was cut short",
    "exclude": "leave out the rows where this formula is true, as in --exclude 'mode != 1'",
}


def count(text: str) -> int:
    """An argument that is a whole number from 1 up."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, not {text!r}")
    return int(text)


def numbers(text: str) -> float | list[float]:
    """An argument that is one number, or several separated by commas."""
    values = [float(part) for part in text.split(",")]
    return values if len(values) > 1 else values[0]


def rows(text: str) -> int | list[int]:
    """An argument that is one whole number, or several separated by commas."""
    values = [int(part) for part in text.split(",")]
    return values if len(values) > 1 else values[0]


def levels(text: str) -> list[float] | list[list[float] | None]:
    """An argument such as ``0,50,100``; or ``0,1/none``, with a part for each action."""
    try:
        each = [
            None if part.strip().lower() in ("", "none") else list(map(float, part.split(",")))
            for part in text.split("/")
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected levels as in 0,50,100, or 0,1/none with a part for each action, not {text!r}"
        ) from None
    return each[0] if len(each) == 1 and each[0] else each


def memory(text: str) -> int | str:
    """An argument that is ``auto`` or a number of rows."""
    return int(text) if text.isdecimal() else text


def signs(text: str) -> dict[tuple[str, str], int]:
    """An argument such as ``level:drain=-1,level:pump=1``."""
    found = {}
    for part in text.split(","):
        if not (match := re.fullmatch(r"(.+):(.+)=\s*([+-]?1)\s*", part)):
            raise argparse.ArgumentTypeError(
                f"expected SENSOR:ACTION=SIGN, as in level:drain=-1, not {part!r}"
            )
        found[match[1].strip(), match[2].strip()] = int(match[3])
    return found


def limits(text: str) -> list[tuple[str, tuple[float | None, float | None]]]:
    """An argument such as ``temperature=:80,level=0.2:1.5``."""
    found = []
    for part in text.split(","):
        try:
            name, ends = part.rsplit("=", 1)
            low, high = (
                None if end.strip() in ("", "None") else float(end) for end in ends.split(":")
            )
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"expected COLUMN=LOW:HIGH, as in level=0:2 or temperature=:80, not {part!r}"
            ) from None
        found.append((name.strip(), (low, high)))
    return found


def add_log_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the options that say how to read a log."""
    group = parser.add_argument_group("reading the logs")
    for name, meaning in _LOG_OPTIONS.items():
        group.add_argument("--" + name.replace("_", "-"), help=meaning)
    group.add_argument("--dt", type=float, help="the control interval in seconds")
    group.add_argument("--max-gap", type=float, help="a longer pause, in seconds, splits a run")
    group.add_argument("--encoding", help="of a text file, if it is not detected")
    group.add_argument("--decimal", choices=[".", ","], help="the decimal mark, if not detected")


def add_preview_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--preview",
        nargs="?",
        type=count,
        const=True,
        default=False,
        metavar="ROWS",
        help="judge the loop as if it knew the logged set-points and disturbances ahead of time",
    )


def log_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options of `add_log_arguments` that were given, as keywords of ``read_log``."""
    names = [*_LOG_OPTIONS, "dt", "max_gap", "encoding", "decimal"]
    return {name: vars(arguments)[name] for name in names if vars(arguments)[name] is not None}


def read_logs(sources: list[str], arguments: argparse.Namespace) -> "LogDataset":
    """Reads tables, d3rlpy files, or one Minari dataset given as ``minari:ID_OR_FOLDER``."""
    from ..data.readers.logs import read_log

    return read_log(sources, **log_options(arguments))


def read_later_logs(
    sources: list[str], arguments: argparse.Namespace, columns: "Columns"
) -> "LogDataset":
    """Reads logs, with a policy's columns for the options that were left out."""
    is_table = not holds_episodes(sources[0], arguments)
    if is_table and columns.dt and arguments.time is None:
        warnings.warn(
            f"Without --time, the rows are taken to be {columns.dt:g} s apart.", stacklevel=1
        )
    saved = {
        "state": columns.state,
        "action": columns.logged_action,
        "angle": [columns.state[i] for i in columns.angles],
        "dt": columns.dt,
    }
    given = log_options(arguments)
    if given.keys() & {"state", "measured"}:  # The user names every column of an observation.
        del saved["state"]
    elif given.keys() & set(ROLES):
        saved["state"] = [columns.state[i] for i in columns.sensors]
    options = vars(arguments) | saved | given
    return read_logs(sources, argparse.Namespace(**options))


def holds_episodes(source: str, arguments: argparse.Namespace | None = None) -> bool:
    """Whether a source is a dataset of Minari, d3rlpy or D4RL, which has its own rewards."""
    from ..data.readers import formats
    from ..data.readers.sources import LOG_SUFFIXES, find_files, minari_name
    from ..signals.names import split_names

    sensors = split_names(arguments.state) + split_names(arguments.measured) if arguments else ()
    return minari_name(source) is not None or formats.holds_episodes(
        find_files(source, LOG_SUFFIXES)[0], sensors
    )


def print_json(result: dict[str, Any]) -> None:
    """Prints strict JSON, in which a number that is not finite becomes null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(result), indent=2))


def print_verdict(verdict: "Verdict") -> None:
    print(f"Verdict: {verdict.level}")
    for reason in verdict.reasons:
        print(f"  - {reason}")
