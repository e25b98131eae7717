"""Say whether the plant in a later log has changed since a policy was fitted, and how."""

import argparse
from dataclasses import asdict

from . import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("policy", metavar="POLICY", help="a .d3 file")
    parser.add_argument(
        "logs",
        nargs="+",
        metavar="LOG",
        help="--state, --action, --angle and --dt are the policy's",
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    common.add_log_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..algo.saving import load

    algo = load(arguments.policy)
    found = algo.check(common.read_later_logs(arguments.logs, arguments, algo.model.columns))
    if arguments.json:
        common.print_json(asdict(found) | {"changes": [each._asdict() for each in found.changes]})
    else:
        print(*found.reasons, sep="\n")
