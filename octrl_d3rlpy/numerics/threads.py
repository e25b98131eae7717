"""Keeps work on one thread where a second would slow it.

A fit gives NumPy and SciPy only small matrices and vectors. Their BLAS threads gain nothing there,
and spin on the cores that torch needs next: on a busy machine, a solve then takes far longer.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import scipy.linalg  # noqa: F401 (loads its BLAS)
import torch
from threadpoolctl import ThreadpoolController


@cache
def _pools() -> ThreadpoolController:
    """Every BLAS that is loaded, except one that came in torch's wheel."""
    package = Path(torch.__file__).resolve().parent
    bundled = {package, package.with_name("torch.libs")}
    pools = ThreadpoolController().select(user_api="blas")
    paths = [pool["filepath"] for pool in pools.info()]
    return pools.select(filepath=[p for p in paths if bundled.isdisjoint(Path(p).parents)])


@contextmanager
def single_threaded_numpy() -> Iterator[None]:
    """Also a decorator, once called."""
    pools, threads = _pools(), torch.get_num_threads()
    # MKL, and a BLAS built on OpenMP, may share their count of threads with torch.
    is_shared = any(pool.get("threading_layer") != "pthreads" for pool in pools.info())
    with ExitStack() as stack:
        if is_shared:
            stack.callback(torch.set_num_threads, threads)
        stack.enter_context(pools.limit(limits=1))
        if is_shared:
            torch.set_num_threads(threads)
        yield


@contextmanager
def single_threaded_torch() -> Iterator[None]:
    """For a long chain of small products, where waking a second core costs more than it saves."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def single_threaded() -> Iterator[None]:
    """For a closed loop, which turns from NumPy to torch and back at every step."""
    with single_threaded_numpy(), single_threaded_torch():
        yield
