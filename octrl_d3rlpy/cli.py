"""The ``octrl`` command. Each subcommand imports the heavy libraries only when it runs."""

import argparse
import io
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr
from importlib.metadata import version

from .commands import demo, export, fit, inspect, report, rollout

# Each has `add_arguments(parser)` and `run(arguments)`; its docstring is its help.
COMMANDS = {
    "demo": demo,
    "inspect": inspect,
    "fit": fit,
    "export": export,
    "report": report,
    "rollout": rollout,
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="octrl", description="From the logs of a physical system to a controller for it."
    )
    parser.add_argument("--version", action="version", version=version("octrl-d3rlpy"))
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        module.add_arguments(
            commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        )
    return parser


@contextmanager
def _quiet_d3rlpy() -> Iterator[None]:
    """Keeps d3rlpy's chatter off stdout, which is for results."""
    with redirect_stderr(io.StringIO()):  # The old gym prints a notice when d3rlpy imports it.
        import d3rlpy  # noqa: F401
    import structlog

    before = structlog.get_config()
    structlog.configure(
        wrapper_class=structlog.make_filtering_bound_logger(logging.WARNING),
        logger_factory=structlog.PrintLoggerFactory(sys.stderr),
    )
    try:
        yield
    finally:
        structlog.configure(**before)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a subcommand. Returns 0, or 1 after printing what was wrong with the input."""
    arguments = build_parser().parse_args(argv)
    command = COMMANDS[arguments.command]
    refusals: tuple[type[Exception], ...] = (ValueError, OSError, ImportError, MemoryError)
    with ExitStack() as stack:
        if command is not inspect:  # It alone needs no torch.
            stack.enter_context(_quiet_d3rlpy())
            from .numerics.iteration import DivergenceError

            refusals += (DivergenceError,)
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        try:
            command.run(arguments)
        except refusals as error:
            if arguments.traceback:
                raise
            print(f"octrl {arguments.command}: error: {error}", file=sys.stderr)
            return 1
    return 0
