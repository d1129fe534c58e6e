"""Kernels are compiled once, whatever other processes do and whatever state the cache is in."""

import json
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba import types

from partition import jit
from partition.children import child_python
from partition.compiling import ahead
from partition.compiling.ahead import Ahead
from partition.compiling.cache import claim
from partition.compiling.signatures import Variant
from tests.partition import small_kernels

WHOLE, REAL = (types.int64,), (types.float64,)
LISTED = [["tests.partition.small_kernels:thrice", kind] for kind in ("int64", "float64")]


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes a kernel as a new process would find it, with a cache of the test's own."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def make(name="thrice"):
        monkeypatch.setattr(small_kernels, name, made := jit.kernel(getattr(small_kernels, name).py_func))
        return made

    return make


def test_each_signature_is_compiled_once_and_then_loaded(fresh):
    first, second = fresh(), fresh()
    assert (first(2), first(0.5), second(1.5), second(5)) == (6, 1.5, 4.5, 15)
    assert len(first.stats.cache_misses) == 2 and not second.stats.cache_misses
    assert [file.suffix for file in jit.cache_folder().iterdir()] == [".kernel"] * 2


def test_a_loaded_kernel_can_be_called_by_a_new_one(fresh):
    assert fresh()(1) == 3
    loaded = fresh()
    assert fresh("next_to_thrice")(2) == 7 and loaded.stats.cache_hits


def test_a_new_process_loads_a_kernel_that_allocates_and_imports_no_compiler(fresh):
    assert len(fresh("filled")(2)) == 2
    code = "from tests.partition.small_kernels import filled; import sys\n"
    code += "print(len(filled(4)), len(filled.stats.cache_hits), 'numba.np.linalg' in sys.modules)"
    root = Path(__file__).parents[2]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root).split() == [b"4", b"1", b"False"]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9] + bytes(9)], ids=["empty", "zeros"]
)
def test_a_damaged_file_is_made_again(fresh, damage):
    fresh()(1)
    file = Variant(fresh(), WHOLE).file
    file.write_bytes(damage(file.read_bytes()))
    again, later = fresh(), fresh()
    assert again(2) == later(2) == 6 and again.stats.cache_misses and later.stats.cache_hits


def test_a_kernel_runs_where_the_cache_is_not_writable(fresh, tmp_path):
    (tmp_path / "cache").write_text("a file in the folder's place")
    compiled = fresh()
    with Ahead(4) as block:
        block.expect(lambda: LISTED)
        assert compiled(2) == 6 and not block._helpers


def test_a_claimed_kernel_is_waited_for_and_other_work_fills_the_wait(fresh, monkeypatch):
    other, own, seen = fresh(), fresh(), []
    other(1)
    file, data = Variant(own, WHOLE).file, Variant(own, WHOLE).file.read_bytes()
    file.unlink()
    holding = claim(file)
    assert holding.__enter__()

    def finish(_seconds):
        seen.append(ahead.progress())
        file.write_bytes(data)
        holding.__exit__(None, None, None)

    monkeypatch.setattr(ahead.time, "sleep", finish)
    with Ahead(1) as block:
        block.expect(lambda: LISTED)
        assert own(2) == 6 and ahead.progress() is None
    assert seen == [(1, 2)] and (list(own.stats.cache_hits), list(own.stats.cache_misses)) == (
        [WHOLE],
        [REAL],
    )


def test_a_process_that_never_lets_go_is_not_waited_for_for_ever(fresh, monkeypatch):
    monkeypatch.setattr(ahead, "_PATIENCE", 0.05)
    compiled = fresh()
    with claim(Variant(compiled, WHOLE).file):
        assert compiled(2) == 6


def test_an_interrupt_ends_the_helpers_and_frees_the_claim(fresh, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr((compiled := fresh())._compiler, "compile", interrupt)
    with pytest.raises(KeyboardInterrupt), Ahead(2) as block:
        block.expect(lambda: LISTED)
        compiled(2)
    assert [helper.poll() is not None for helper in block._helpers] == [True] and not jit.COMPILATIONS.depth
    with claim(Variant(compiled, WHOLE).file) as free:
        assert free


def test_a_helper_compiles_the_list_and_runs_nothing_from_the_working_folder(fresh, tmp_path, monkeypatch):
    for name in ("json", "numba", "partition", "sitecustomize"):
        (tmp_path / f"{name}.py").write_text("open('ran', 'w'); raise SystemExit")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", ["", str(tmp_path), *sys.path])
    stale = [["tests.partition.small_kernels:gone"], [LISTED[0][0], "none"], [LISTED[0][0]]]
    compiled = fresh()
    with Ahead(2) as block:
        block.expect(lambda: [*stale, *LISTED])
        assert compiled(2) == 6 and block._helpers[0].wait(120) == 0
    assert compiled.compile(REAL) and list(compiled.stats.cache_hits) == [REAL]
    assert not (tmp_path / "ran").exists()


def test_a_helper_ends_when_its_parent_does(fresh):
    command, environment = child_python("partition.compiling.helper")
    subprocess.run(command, input=json.dumps(LISTED).encode() + b"\n", env=environment, check=True)
    assert not jit.cache_folder().exists()


def test_nothing_is_read_or_started_while_the_cache_has_all(fresh):
    fresh()(1)
    with Ahead(2) as block:
        block.expect(pytest.fail)
        assert fresh()(2) == 6


def test_a_signature_survives_as_plain_data():
    fixed = np.zeros((2, 3))
    fixed.flags.writeable = False
    values = (1, 0.5, True, None, fixed, fixed[:, 0], small_kernels.Pair(np.zeros(1, bool), (1, 2)), (1, 2.0))
    variant = Variant(small_kernels.thrice, tuple(map(numba.typeof, values)))
    assert Variant.from_plain(json.loads(json.dumps(variant.to_plain()))) == variant
