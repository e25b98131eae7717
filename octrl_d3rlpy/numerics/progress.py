"""A progress bar for loops that turn out to be long."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

# Seconds before a bar appears, so that a short loop shows none.
_DELAY = 2.0
_SHOWN = ContextVar("progress", default=True)


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def progress(steps: int, what: str) -> tqdm:
    """``range(steps)``, with a bar on standard error."""
    return tqdm(range(steps), what, leave=False, delay=_DELAY, disable=not _SHOWN.get())
