import msgpack
import numpy as np
import pytest

from partition import Partition, PartitionError, decode, encode
from partition.encoding import from_plain, pack_array, to_plain, unpack_array
from tests.partition.samples import random_partition, split_some


@pytest.mark.parametrize(("dims", "trees"), [(1, 1), (2, 3), (4, 2), (2, 0)])
def test_a_decoded_partition_has_the_same_ids_and_splits_alike(dims, trees):
    source = random_partition(np.random.default_rng(dims), dims, trees=trees)
    decoded = decode(encode(source))
    for partition in (source, decoded):
        partition.add_trees(1)
        split_some(np.random.default_rng(0), partition)
    for name in ("lower", "upper", "child", "axis", "cut", "tree", "roots"):
        np.testing.assert_array_equal(getattr(decoded, name), getattr(source, name), strict=True)


@pytest.mark.parametrize(
    "array",
    [np.arange(6.0).reshape(2, 3).T, np.array(True), np.zeros((0, 3), np.uint64), np.array([1, 2], ">i2")],
)
def test_arrays_round_trip(array):
    back = unpack_array(msgpack.unpackb(msgpack.packb(pack_array(array))))
    assert np.array_equal(back, array) and back.dtype.name == array.dtype.name
    assert back.flags.writeable and back.dtype.isnative


def test_bytes_are_little_endian():
    assert pack_array(np.array([1, 2], ">i2")) == {"dtype": "int16", "shape": [2], "data": b"\1\0\2\0"}
    with pytest.raises(PartitionError, match="cannot be packed"):
        pack_array(np.array([None]))


@pytest.mark.parametrize(
    "change",
    [
        {"dtype": "object"}, {"dtype": ["int8"]}, {"dtype": "bool"}, {"shape": [-1]}, {"shape": [2.0]},
        {"shape": [True, 2]}, {"shape": 2}, {"shape": [10**12]}, {"shape": [1] * 99 + [2]}, {"data": "ab"},
        {"shape": [0, 2**63], "data": b""},
    ],
)  # fmt: skip
def test_bad_arrays(change):
    with pytest.raises(PartitionError):
        unpack_array(pack_array(np.int8([1, 2])) | change)


def test_other_formats_are_named():
    plain = to_plain(Partition([0], [1]))
    for change, message in (
        ({"version": 2}, "version 2"),
        ({"format": "other"}, "not an encoded partition"),
        ({"cut": pack_array(np.float32([0]))}, "'cut'.*float64"),
        ({"roots": None}, "'roots'"),
    ):
        with pytest.raises(PartitionError, match=message):
            from_plain(plain | change)


def test_damaged_bytes_give_an_error_or_a_true_tiling():
    data = encode(Partition.uniform([0, 0], [1, 1], [3, 2]))
    for at in range(len(data)):
        with pytest.raises(PartitionError):
            decode(data[:at])
        for flip in (1, 0x10, 0xFF):
            try:
                partition = decode(data[:at] + bytes([data[at] ^ flip]) + data[at + 1 :])
            except PartitionError:
                continue
            shares = (partition.upper - partition.lower) / (partition.domain_upper - partition.domain_lower)
            assert shares[partition.cells()].prod(axis=1).sum() == pytest.approx(1)
