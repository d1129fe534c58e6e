"""The garbage collector is left as it was, and callees are linked into their kernel."""

import gc

import numba
import pytest
from numba.core.errors import TypingError
from numba.extending import intrinsic

from partition.compiling.pipeline import Compiler
from partition.jit import COMPILATIONS, device, routine, section


@pytest.fixture(params=[True, False], ids=["on", "off"])
def collecting(request):
    (gc.enable if request.param else gc.disable)()
    yield request.param
    gc.enable()


def test_a_kernel_with_callees_leaves_the_collector_as_it_was(collecting, monkeypatch):
    double, follow, seen, told = routine(lambda x: 2 * x), section(lambda x: x + 1), set(), []
    monkeypatch.setattr(COMPILATIONS, "on_first", lambda: told.append("once"))

    @intrinsic
    def spy(_context, x):
        seen.add(gc.isenabled())
        return x(x), lambda _context, _builder, _types, args: args[0]

    assert numba.njit(lambda x: spy(follow(double(x))))(3) == 7
    assert seen == {False} and told == ["once"] and gc.isenabled() == collecting


def test_so_does_one_that_does_not_compile(collecting):
    with pytest.raises(TypingError):
        numba.njit(lambda x: x.missing)(3)
    assert gc.isenabled() == collecting


@pytest.mark.parametrize("options", [{"pipeline_class": Compiler}, {}], ids=["ours", "Numba's"])
def test_a_callee_shared_by_two_others_reaches_the_kernel(options):
    root = routine(lambda x: x**0.5)
    first, second = routine(lambda x: root(x) + 1), device(lambda x: root(x) * 2)
    both = routine(lambda x: first(x) + second(x))
    assert numba.njit(**options)(lambda x: root(x) + both(x))(9.0) == 13
