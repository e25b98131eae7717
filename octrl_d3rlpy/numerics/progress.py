"""One status line on standard error, for work that turns out to be long.

Code names its `stage`s, which nest. The line lasts as long as the outermost one, and names the
innermost. A thread of its own writes it, so that it ticks where the work has no loop.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from time import monotonic
from typing import TextIO

from tqdm import tqdm

# Seconds before the line appears, so that a short fit shows none.
_DELAY = 3.0
# Seconds between its updates on a terminal.
_TICK = 0.5
# Seconds between lines elsewhere, as in a file or a notebook, where each of them stays.
_SELDOM = 30.0
# Characters in a line of a terminal that does not tell its width.
_WIDTH = 80
_SHOWN = ContextVar("progress", default=True)


@dataclass(eq=False)
class Stage:
    """A part of the work, of which ``done`` out of ``total`` units are over if it counts any."""

    what: str
    total: int = 0
    done: int = 0
    note: str = ""

    def advance(self, count: int = 1) -> None:
        self.done += count

    def __str__(self) -> str:
        count = f": {self.done:,} of {self.total:,}" if self.total else ""
        return f"{self.what}{count}{', ' if self.note else ''}{self.note}"


class _Line:
    """The stages under way, the outermost first, and their display."""

    def __init__(self, first: Stage, stream: TextIO) -> None:
        self.stages, self._stream = [first], stream
        self._began, self._due, self._length = monotonic(), _DELAY, 0
        self._ended = threading.Event()
        self._ticker = threading.Thread(target=self._run, name="octrl-progress", daemon=True)

    def start(self) -> None:
        with suppress(RuntimeError):  # The system may allow no more threads.
            self._ticker.start()

    def end(self) -> None:
        self._ended.set()
        if self._ticker.is_alive():
            self._ticker.join()

    def _run(self) -> None:
        # The work goes on if standard error is closed, full or None.
        with suppress(OSError, ValueError, AttributeError):
            self._tick()
            while not self._ended.wait(_TICK):
                self._tick()
            if self._length:
                self._overwrite("")

    def _tick(self) -> None:
        if (elapsed := monotonic() - self._began) < self._due:
            return
        minutes, seconds = divmod(int(elapsed), 60)
        text = f"[{minutes}:{seconds:02}] {self.stages[-1]}"
        if self._stream.isatty():
            self._overwrite(text[: _width(self._stream) - 1])  # A full line may wrap.
        else:
            self._due = elapsed + _SELDOM
            self._write(text + "\n")

    def _overwrite(self, text: str) -> None:
        """Leaves the cursor at the start, so that a warning takes the line's place."""
        padded, self._length = text.ljust(self._length), len(text)
        self._write(f"\r{padded}\r")

    def _write(self, text: str) -> None:
        self._stream.write(text)
        self._stream.flush()


def _width(stream: TextIO) -> int:
    with suppress(OSError):
        return os.get_terminal_size(stream.fileno()).columns or _WIDTH
    return _WIDTH


class _Present(threading.local):
    line: _Line | None = None


_PRESENT = _Present()


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def quiet_unless(shown: bool) -> AbstractContextManager[None]:
    """For an argument whose default, True, must not undo a caller's wish for quiet."""
    return nullcontext() if shown else showing_progress(False)


@contextmanager
def stage(what: str, total: int = 0, shown: bool = True) -> Iterator[Stage]:
    """Names the work in a block, or in a function that it decorates."""
    own = Stage(what, total)
    if not (shown and _SHOWN.get()):
        yield own
    elif line := _PRESENT.line:
        try:
            line.stages.append(own)
            yield own
        finally:
            line.stages.remove(own)  # A generator's stage need not end in turn.
    else:
        line = _Line(own, sys.stderr)
        try:
            _PRESENT.line = line
            line.start()
            yield own
        finally:
            _PRESENT.line = None
            line.end()


class _Loop(tqdm):
    """Callers use tqdm's methods, so it is one. The status line stands in for its bar."""

    monitor_interval = 0  # No thread of tqdm's.

    def __init__(self, steps: int, what: str) -> None:
        super().__init__(range(steps), disable=True)
        self._what, self.postfix = what, ""

    def __iter__(self) -> Iterator[int]:
        with stage(self._what, len(self)) as own:
            for own.done in self.iterable:
                own.note = self.postfix
                yield own.done


def progress(steps: int, what: str) -> tqdm:
    """``range(steps)``, as a `stage` that counts them."""
    return _Loop(steps, what)
