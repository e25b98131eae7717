"""Keeps NumPy's thread pool from fighting torch's.

A fit gives NumPy and SciPy only small matrices and vectors. Their BLAS threads gain nothing there,
and spin on the cores that torch needs next: on a busy machine, a solve then takes far longer.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401 (loads its BLAS)
from threadpoolctl import ThreadpoolController


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(prefix="libscipy_openblas")


@contextmanager
def single_threaded_numpy() -> Iterator[None]:
    """Also a decorator, once called."""
    with _pools().limit(limits=1):
        yield
