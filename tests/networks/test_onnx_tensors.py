"""Constants of every type and storage are read as their values or refused, whatever onnx's version."""

import struct

import pytest
from onnx import TensorProto

from reach.errors import NetworkError
from reach.networks import parse_network
from tests.networks.samples import model, node

T = TensorProto
VALUES = [-1.0, 3.0, 256.0]
STORED = {
    T.FLOAT: ("f", "float_data", VALUES),
    T.DOUBLE: ("d", "double_data", VALUES),
    T.FLOAT16: ("H", "int32_data", [0xBC00, 0x4200, 0x5C00]),
    T.BFLOAT16: ("H", "int32_data", [0xBF80, 0x4040, 0x4380]),
    T.INT32: ("i", "int32_data", [-1, 3, 256]),
    T.INT64: ("q", "int64_data", [-1, 3, 256]),
}


def read(nodes, *tensors, width=3, folder=None, **constants):
    proto = model(nodes, (1, width), **constants)
    proto.graph.initializer.extend(tensors)
    return parse_network(proto.SerializeToString(), "m.onnx", folder=folder)


def added(tensor, *, as_node=False, folder=None):
    nodes = [node("Cast", "w", "c", to=T.FLOAT), node("Add", "x c")]
    if as_node:
        return read([node("Constant", "", "w", value=tensor), *nodes], folder=folder)
    return read(nodes, tensor, folder=folder)


@pytest.mark.parametrize("as_node", [False, True])
@pytest.mark.parametrize("storage", ["raw", "field", "external"])
@pytest.mark.parametrize("kind", STORED)
def test_each_type_in_each_storage_gives_its_values(kind, storage, as_node, tmp_path):
    letter, field, numbers = STORED[kind]
    data = struct.pack(f"<3{letter}", *numbers)
    (tmp_path / "w.data").write_bytes(data)
    outside = {"data_location": T.EXTERNAL, "external_data": [{"key": "location", "value": "w.data"}]}
    held = {"raw": {"raw_data": data}, "field": {field: numbers}, "external": outside}[storage]
    network = added(T(name="w", dims=[3], data_type=kind, **held), as_node=as_node, folder=tmp_path)
    assert network.evaluate([0, 0, 0]).tolist() == VALUES


@pytest.mark.parametrize("kind", sorted({*range(25)} - {*STORED, T.BOOL}))
def test_every_other_type_is_refused_by_name(kind):
    for as_node in (False, True):
        with pytest.raises(NetworkError, match=r"has the type [A-Z]\w+, which is not supported"):
            added(T(name="w", dims=[3], data_type=kind, raw_data=b"abc"), as_node=as_node)
    with pytest.raises(NetworkError, match=r"a cast to [A-Z]\w+ is not supported"):
        read([node("Cast", "c", "k", to=kind), node("Add", "x k")], c=VALUES)


@pytest.mark.parametrize(
    "held",
    [
        {"int32_data": [1, 2, 2**16]},
        {"int32_data": [1, 2, -1]},
        {"float_data": VALUES},
        {"raw_data": b"12345"},
        {"raw_data": b"123456", "int32_data": [1, 2, 3]},
        {"raw_data": b"123456", "segment": {"begin": 0, "end": 3}},
    ],
)
def test_data_that_could_be_taken_two_ways_is_refused(held):
    with pytest.raises(NetworkError, match="does not fit"):
        added(T(name="w", dims=[3], data_type=T.BFLOAT16, **held))


INDEX = [node("Cast", "c", "i", to=T.INT64), node("Gather", "x i", axis=1)]


@pytest.mark.parametrize(
    ("operator", "a", "b", "index"), [("Mul", 0.7, 10.0, 7), ("Add", 0.7, 6.3, 7), ("Sub", 7.0, 1e-8, 7)]
)
def test_an_index_computed_in_float32_is_the_one_a_runtime_picks(operator, a, b, index):
    stored = read([node(operator, "a b", "c"), *INDEX], width=12, a=[a], b=[b])
    given = [node("Constant", "", "a", value_float=a), node("Constant", "", "b", value_floats=[b])]
    inline = read([*given, node(operator, "a b", "c"), *INDEX], width=12)
    assert stored.evaluate(range(12)) == inline.evaluate(range(12)) == [index]


@pytest.mark.parametrize(
    ("kind", "almost", "ten"), [(T.FLOAT16, 0x3999, 0x4900), (T.BFLOAT16, 0x3F33, 0x4120)]
)
def test_arithmetic_in_16_bits_is_read_only_where_it_is_exact(kind, almost, ten):
    tensors = [T(name="w", dims=[2], data_type=kind, int32_data=[almost, ten])]
    moves = [node("Neg", "w", "n"), node("Concat", "n n", "both", axis=0)]
    moves += [node("Gather", "both p", "a"), node("Gather", "both q", "b"), node("Mul", "a b", "c")]
    assert read([*moves, *INDEX], *tensors, width=101, p=1, q=1).evaluate(range(101)) == [100]
    with pytest.raises(NetworkError, match="Mul, which would round"):
        read([*moves, *INDEX], *tensors, width=101, p=0, q=1)


@pytest.mark.parametrize("value", [float("nan"), 1e30])
def test_a_cast_that_has_no_defined_result_is_refused(value):
    with pytest.raises(NetworkError, match="does not fit in INT64"):
        read(INDEX, c=[value])


@pytest.mark.parametrize(("operator", "a", "b"), [("Div", -7, 2), ("Div", 1, 0), ("Mul", 2**40, 2**40)])
def test_integer_arithmetic_that_would_round_or_overflow_is_refused(operator, a, b):
    with pytest.raises(NetworkError, match="would round"):
        read([node(operator, "a b", "c"), *INDEX], a=[a], b=[b])
