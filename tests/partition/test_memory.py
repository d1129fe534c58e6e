import numpy as np
import pytest

from partition.memory import empty_rows


@pytest.mark.parametrize("rows", [0, 5, 43_690, 43_691, 400_001])
@pytest.mark.parametrize("like", [np.zeros((1, 3)), np.zeros(0, bool), np.zeros((2, 0), np.int32)], ids=str)
def test_rows_are_of_the_same_kind_and_large_arrays_start_on_a_huge_page(rows, like):
    array = empty_rows(rows, like)
    assert (array.shape, array.dtype) == ((rows, *like.shape[1:]), like.dtype)
    assert array.flags.c_contiguous and array.flags.writeable and array.flags.aligned
    assert array.nbytes < 2**20 or array.ctypes.data % 2**21 == 0
