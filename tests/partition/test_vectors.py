"""Vectors against NumPy, on this processor and on one with no special instructions."""

import os
import subprocess
import sys

import numba
import numpy as np

from partition import vectors as v


@numba.njit
def lane_by_lane(x, y, places):
    a, b, out = v.load(x, 0), v.load(y, 0), np.zeros((10, 8))
    v.store(out, 0, (a + b) * 3 - 1 / abs(b))
    v.store(out, 8, v.where((a < b) | ~(a == a), -a, v.floor(b)))
    v.store(out, 16, v.with_lane(v.swapped(a), 7, v.lane(b, 2)))
    v.store(out, 24, v.shuffled(a, "77001234"))
    v.store(out, 32, v.pick(v.load_few(x, 5, 3), v.pack(y[0], y[1], y[2], y[3]), v.load(places, 0)))
    v.store(out, 40, v.fma(a, a, -(a * a)))
    v.store(out, 48, 2.5)
    v.store(out, 56, v.multiply_add(v.abs_where(v.only_lane(3), -2.0), b, v.zeros()))
    v.store(out, 64, v.where(v.only_lane(-1) | v.only_lane(5) | v.only_lane(8), 1.0, 0.0))
    word = v.bits(a != b)
    out[9, :3] = word, v.count_bits(word), v.lowest_bit(word)
    out[9, 3] = v.sum_of(v.load(np.array([1e17, 1, 2, 4, -1e17, 8, 16, 32]), 0))
    return out


def test_vectors_work_lane_by_lane():
    a = np.array([1, np.nan, -2.5, np.inf, 0, 1 + 2.0**-30, 5, 7])
    b = np.array([1, 2.5, np.nan, -3.5, 0, -0.25, 5, 8])
    places = np.array([7, 0, 2, 3, 3, 5, 1, 4], np.int8)
    with np.errstate(all="ignore"):
        expected = [
            (a + b) * 3 - 1 / abs(b),
            np.where((a < b) | np.isnan(a), -a, np.floor(b)),
            [*a[[1, 0, 3, 2, 5, 4, 7]], b[2]],
            a[[7, 7, 0, 0, 1, 2, 3, 4]],
            np.array([*a[5:], 0, *b[:4]])[places],
            [0, np.nan, 0, np.nan, 0, 2.0**-60, 0, 0],
            [2.5] * 8,
            b * [-2, -2, -2, 2, -2, -2, -2, -2],
            np.eye(8)[5],
            [0b10101110, 5, 1, 63, 0, 0, 0, 0],
        ]
    assert np.array_equal(lane_by_lane(a, b, places), expected, equal_nan=True)


def test_they_do_so_on_any_processor():
    code = "from tests.partition.test_vectors import *; test_vectors_work_lane_by_lane()"
    plain = {"NUMBA_CPU_NAME": "generic", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", code], env=os.environ | plain, check=True)
