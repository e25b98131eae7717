"""The ``octrl`` command. Each subcommand imports the heavy libraries only when it runs."""

import argparse
import io
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, suppress
from importlib.metadata import version

from .commands import check, demo, export, fit, inspect, report, rollout

# Each has `add_arguments(parser)` and `run(arguments)`; its docstring is its help.
COMMANDS = {
    "demo": demo,
    "inspect": inspect,
    "fit": fit,
    "export": export,
    "report": report,
    "check": check,
    "rollout": rollout,
}
_FITTING = demo, fit
# The errors that get one line, since the input or the machine is at fault.
_REFUSALS = (ValueError, OSError, ImportError, MemoryError)
# The exit status after Ctrl-C: 128 plus the signal's number, as shells report it.
_INTERRUPTED = 130


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="octrl", description="From the logs of a physical system to a controller for it."
    )
    parser.add_argument("--version", action="version", version=version("octrl-d3rlpy"))
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        if module in _FITTING:
            command.add_argument("--quiet", action="store_true", help="show no progress")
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


@contextmanager
def _any_encoding() -> Iterator[None]:
    """Prints a character that a stream's encoding lacks as its escape, such as ``\\u03b8``."""
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(_restore, stream, stream.errors)
                stream.reconfigure(errors="backslashreplace")
        yield


def _restore(stream: io.TextIOWrapper, errors: str | None) -> None:
    try:
        stream.reconfigure(errors=errors)  # It flushes.
    except OSError:  # Left open, the stream would fail once more as Python exits.
        with suppress(OSError):
            stream.close()


@contextmanager
def _plain_interrupts() -> Iterator[None]:
    """Ends in KeyboardInterrupt after Ctrl-C, which imports and parsers turn into other errors."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    is_interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal is_interrupted
        is_interrupted = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Exception as error:
        if is_interrupted:
            raise KeyboardInterrupt from error
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a subcommand. Returns 0; or, after a line on why, 1 for a refusal and 130 for Ctrl-C."""
    arguments = build_parser().parse_args(argv)
    command = COMMANDS[arguments.command]
    plain: tuple[type[BaseException], ...] = (KeyboardInterrupt, *_REFUSALS)
    with _any_encoding():
        try:
            with _plain_interrupts(), ExitStack() as stack:
                if command is not inspect:  # It alone needs no torch.
                    stack.enter_context(_quiet_d3rlpy())
                    from .numerics.iteration import DivergenceError

                    plain += (DivergenceError,)
                if command in _FITTING:
                    from .numerics.progress import showing_progress

                    stack.enter_context(showing_progress(not arguments.quiet))
                stack.enter_context(warnings.catch_warnings())
                warnings.showwarning = _show_warning
                command.run(arguments)
                print(end="", flush=True)  # A full disk may show only now.
        except plain as error:
            if arguments.traceback:
                raise
            is_interrupt = isinstance(error, KeyboardInterrupt)
            why = "interrupted" if is_interrupt else f"error: {error}"
            print(f"octrl {arguments.command}: {why}", file=sys.stderr)
            return _INTERRUPTED if is_interrupt else 1
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
