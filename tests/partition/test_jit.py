"""Kernels are cached with or without Numba's private parts, and the garbage collector is left as it was."""

import gc
import types

import numba
import pytest
from numba.core.errors import TypingError

from partition import jit
from partition.jit import COMPILATIONS, routine, section


@pytest.fixture(params=[True, False], ids=["on", "off"])
def collecting(request):
    (gc.enable if request.param else gc.disable)()
    yield request.param
    gc.enable()


def test_a_kernel_with_callees_leaves_the_collector_as_it_was(collecting, monkeypatch):
    double, follow, seen = routine(lambda x: 2 * x), section(lambda x: x + 1), []
    monkeypatch.setattr(COMPILATIONS, "on_first", lambda: seen.append(gc.isenabled()))
    assert numba.njit(lambda x: follow(double(x)))(3) == 7
    assert seen == [False] and gc.isenabled() == collecting


def test_so_does_one_that_does_not_compile(collecting):
    with pytest.raises(TypingError):
        numba.njit(lambda x: x.missing)(3)
    assert gc.isenabled() == collecting


def thrice(x):
    return 3 * x


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize("private", [True, False], ids=["short cut", "fallback"])
def test_a_kernel_is_compiled_once_and_then_loaded(own_cache, monkeypatch, private):
    started = []
    parts = {"rtsys": types.SimpleNamespace(initialize=started.append)} if private else {}
    monkeypatch.setattr(jit, "runtime", types.SimpleNamespace(**parts))
    first, second = jit.kernel(thrice), jit.kernel(thrice)
    assert (first(2), second(5)) == (6, 15) and len(started) == 2 * private
    assert first.stats.cache_misses and second.stats.cache_hits and not second.stats.cache_misses
    assert second.stats.cache_path.startswith(str(jit.cache_folder()))


def test_a_kernel_runs_where_no_folder_is_writable(own_cache, monkeypatch):
    def refuse(**_):
        raise PermissionError

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    compiled = jit.kernel(thrice)
    assert compiled(2) == 6 and compiled.stats.cache_path is None
