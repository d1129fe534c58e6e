"""The garbage collector rests while a kernel compiles, and is left as it was found."""

import gc

import numba
import pytest
from numba.core.errors import TypingError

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
