from pathlib import Path

import pytest
import torch
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from octrl_d3rlpy.numerics import threads
from octrl_d3rlpy.numerics.threads import single_threaded_numpy, single_threaded_torch

TORCH = Path(torch.__file__).resolve().parent


@pytest.fixture(autouse=True)
def fresh_pools(two_threads_for_torch):
    threads._pools.cache_clear()
    yield
    threads._pools.cache_clear()


class Blas:
    """Stands in for threadpoolctl's handle on a library. OpenMP's count is torch's too."""

    user_api, num_threads = "blas", 4

    def __init__(self, filepath, layer):
        self.filepath, self.layer = str(filepath), layer
        self.prefix = self.internal_api = Path(filepath).stem

    def info(self, **_):
        names = "user_api", "internal_api", "prefix", "filepath", "num_threads"
        return {name: getattr(self, name) for name in names} | {"threading_layer": self.layer}

    def set_num_threads(self, count):
        self.num_threads = count
        if self.layer != "pthreads":
            torch.set_num_threads(count)


def test_the_installed_blas_gets_one_thread():
    def counts():
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        return {p["num_threads"] for p in pools if not p["filepath"].startswith(str(TORCH))}

    with threadpool_limits(2, "blas"):
        with single_threaded_numpy():
            assert (counts(), torch.get_num_threads()) == ({1}, 2)
        assert counts() == {2}


@pytest.mark.parametrize(
    ("library", "layer", "expected"),
    [
        ("/env/numpy.libs/libopenblas64_p.so", "pthreads", 1),
        ("/env/lib/libblis.so", "pthreads", 1),
        ("/env/lib/libopenblas.so", "openmp", 1),
        ("/env/lib/libmkl_rt.so", "intel", 1),
        (TORCH / "lib" / "libopenblas.so", "openmp", 4),
        (TORCH.with_name("torch.libs") / "libopenblas.so", "pthreads", 4),
    ],
    ids=["numpy 1", "blis", "openmp", "mkl", "in torch", "beside torch"],
)
def test_any_build_is_limited_and_torch_keeps_its_threads(library, layer, expected, monkeypatch):
    blas = Blas(library, layer)
    monkeypatch.setattr(
        ThreadpoolController, "__init__", lambda self: setattr(self, "lib_controllers", [blas])
    )
    with single_threaded_numpy():
        assert (blas.num_threads, torch.get_num_threads()) == (expected, 2)
    assert (blas.num_threads, torch.get_num_threads()) == (4, 2)


def test_torch_gets_its_threads_back_after_an_interrupt():
    with pytest.raises(KeyboardInterrupt), single_threaded_torch():
        assert torch.get_num_threads() == 1
        raise KeyboardInterrupt
    assert torch.get_num_threads() == 2
