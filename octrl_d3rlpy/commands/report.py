"""Write an HTML page on how far to trust a saved policy."""

import argparse
from pathlib import Path

from . import common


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
    common.add_preview_argument(parser)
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
        common.read_later_logs(arguments.data, arguments, algo.model.columns)
        if arguments.data
        else None,
        horizon=arguments.horizon,
        plot=arguments.plot,
        preview=arguments.preview,
        title=arguments.title or Path(arguments.policy).name,
    )
    common.print_verdict(verdict)
    print(f"Saved {arguments.output}")
