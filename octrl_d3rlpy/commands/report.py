"""Write an HTML page on how far to trust a saved policy."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from . import common

if TYPE_CHECKING:
    from ..data.episodes import LogDataset
    from ..signals.columns import Columns


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("policy", metavar="POLICY", help="a .d3 file")
    parser.add_argument(
        "--data",
        nargs="+",
        default=[],
        metavar="LOG",
        help="logs to check the model on; --state, --action, --angle and --dt are the policy's",
    )
    parser.add_argument("--output", type=Path, default="report.html", help="default: report.html")
    parser.add_argument("--horizon", type=common.count, help="steps that the verdict looks ahead")
    parser.add_argument("--plot", metavar="X,Y", help="the one or two state columns of the maps")
    parser.add_argument("--title", help="the page's heading (default: the policy's file name)")
    common.add_log_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..algo.saving import load
    from ..report import write_report
    from .outputs import require_outputs

    require_outputs({"--output": arguments.output}, arguments.data, [arguments.policy])
    if not arguments.data and (stray := common.log_options(arguments)):
        flag = "--" + next(iter(stray)).replace("_", "-")
        raise ValueError(f"{flag} says how to read logs, but none were given. Add --data.")
    algo = load(arguments.policy)
    verdict = write_report(
        algo,
        arguments.output,
        _logs(arguments, algo.model.columns) if arguments.data else None,
        horizon=arguments.horizon,
        plot=arguments.plot,
        title=arguments.title or Path(arguments.policy).name,
    )
    common.print_verdict(verdict)
    print(f"Saved {arguments.output}")


def _logs(arguments: argparse.Namespace, columns: "Columns") -> "LogDataset":
    """Reads the logs, with the policy's columns for the options that were left out."""
    is_table = not common.holds_episodes(arguments.data[0], arguments)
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
    given = common.log_options(arguments)
    if given.keys() & {"state", "measured"}:  # The user names every column of an observation.
        del saved["state"]
    elif given.keys() & set(common.ROLES):
        saved["state"] = [columns.state[i] for i in columns.sensors]
    options = vars(arguments) | saved | given
    return common.read_logs(arguments.data, argparse.Namespace(**options))
