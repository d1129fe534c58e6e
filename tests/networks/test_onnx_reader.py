import itertools
import os
from fractions import Fraction

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import TensorProto, helper

from reach.errors import NetworkError
from reach.networks import parse_network, read_network
from tests.networks.samples import exactly, fractions, model, node

RNG = np.random.default_rng(0)
W, B, C = RNG.normal(size=(2, 3)), RNG.normal(size=2), RNG.normal(size=3)
DENSE = node("Gemm", "x w b", "h", transB=1)


def parse(proto, output=None):
    return parse_network(proto.SerializeToString(), "m.onnx", output)


def after_dense(*nodes, **options):
    return model([DENSE, *nodes], w=W, b=B, **options)


def gemm(side, trans_a, trans_b):
    """The input as A or as B, in each orientation."""
    mine, other = (trans_a, trans_b) if side == 0 else (trans_b, trans_a)
    shape = (1, 3) if side == mine else (3, 1)
    operator = node("Gemm", ["x w b", "w x b"][side], transA=trans_a, transB=trans_b, alpha=0.3, beta=-1.7)
    return model([operator], shape, w=W.T if side == other else W, b=B[:, None] if side else B)


VIEW = model(
    [
        node("Cast", "x", "c", to=TensorProto.FLOAT),
        node("Shape", "c", "s"),
        node("Constant", "", "zero", value_int=0),
        node("Gather", "s zero", "n"),
        node("Unsqueeze", "n axes", "u"),
        node("Concat", "u rest", "shape", axis=0),
        node("Reshape", "c shape", "r"),
        node("Gemm", "r w b", "h", transB=1),
        node("LeakyRelu", "h", alpha=0.2),
    ],
    ("batch", 1, 3),
    axes=[0],
    rest=[-1],
    w=W,
    b=B,
)
GOOD = {
    **{f"gemm{case}": gemm(*case) for case in itertools.product((0, 1), repeat=3)},
    **{
        f"{name} {order}": model([node(name, order)], c=C)
        for name in ["Add", "Sub", "Mul", "Max", "Min"]
        for order in ["x c", "c x"]
    },
    **{
        name: after_dense(node(name, "h"))
        for name in ["Relu", "LeakyRelu", "Tanh", "Sigmoid", "Neg", "Identity", "Dropout"]
    },
    "view": VIEW,
    "mean of a Gaussian policy": after_dense(
        node("Exp", "h", "deviation"),
        node("Add", "h deviation", "both"),
        node("Shape", "both", "s"),
        node("Expand", "h s"),
    ),
    "div": model([node("Div", "x c")], c=C),
    "spreading": model([node("Add", "x c")], c=[[1.0], [2.0]]),
    "prelu": after_dense(node("PRelu", "h s"), s=[2.0, -0.5]),
    "clip 6": after_dense(node("Clip", "h", min=-0.5, max=0.3), opset=10),
    "clip 11": after_dense(helper.make_node("Clip", ["h", "", "m"], ["y"]), m=0.3),
    "row": model([node("MatMul", "x w", "h"), node("Add", "b h")], ("n", 3), w=W.T, b=B),
    "column": model([node("MatMul", "w x")], (3, 1), w=W),
    "vector left": model([node("MatMul", "x w")], (3,), w=W.T),
    "vector right": model([node("MatMul", "w x")], (3,), w=W),
    "dot": model([node("MatMul", "x c")], c=C),
    "transposed weights": model([node("Transpose", "w", "t"), node("MatMul", "x t")], w=W),
    "transposed input": model([node("Transpose", "x", perm=[0, 2, 1])], (1, 2, 3)),
    "conv": model(
        [node("Conv", "x w b", strides=[2, 1])], (1, 2, 2, 3), w=RNG.normal(size=(2, 2, 2, 3)), b=B
    ),
    "gather": model([node("Gather", "x i", axis=1)], i=[-1, 0, 0]),
    "slice": model([node("Slice", "x s e a t")], s=[-3], e=[99], a=[1], t=[2]),
    "squeeze": model([node("Squeeze", "x", "s", axes=[0]), node("Unsqueeze", "s", axes=[1])], opset=11),
    "reshape": model([node("Reshape", "x s", "r"), node("Flatten", "r", axis=-1)], (1, 2, 3), s=[0, -1]),
    "folded": model([node("Mul", "c c", "k"), node("Add", "x k")], c=C),
    "shape only": model([node("Exp", "c", "e"), node("Shape", "e", "s"), node("Expand", "x s")], c=C),
}


@pytest.mark.parametrize("name", GOOD)
def test_operators_agree_with_onnxruntime(name):
    runtime = pytest.importorskip("onnxruntime")
    runtime.set_default_logger_severity(3)
    session, network = runtime.InferenceSession(GOOD[name].SerializeToString()), parse(GOOD[name])
    shape = [size if isinstance(size, int) else 1 for size in session.get_inputs()[0].shape]
    for point in np.random.default_rng(1).normal(size=(20, *shape)).astype(np.float32):
        wanted = session.run(None, {"x": point})[0].ravel()
        assert network.evaluate(point.ravel()) == pytest.approx(wanted, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    ("dtype", "alpha", "beta", "layers"),
    [
        (np.float32, 0.3, 0.7, 1),
        (np.float64, 0.5, 0.0, 1),
        (np.float64, 0.3, 1.0, 2),
        (np.float64, 0.3, 0.7, 4),
    ],
)
def test_gemm_is_folded_only_where_that_is_exact(dtype, alpha, beta, layers):
    network = parse(model([node("Gemm", "x w b", transB=1, alpha=alpha, beta=beta)], dtype=dtype, w=W, b=B))
    alpha, beta = (Fraction(float(np.float32(value))) for value in (alpha, beta))
    wanted = alpha * (fractions(W.astype(dtype)) @ fractions(C)) + beta * fractions(B.astype(dtype))
    assert (exactly(network, C), len(network.layers)) == (list(wanted), layers)


def test_matmul_add_and_an_activation_are_one_layer():
    nodes = [node("MatMul", "x w", "m"), node("Add", "m b", "a"), node("Relu", "a")]
    assert parse(model(nodes, w=W.T, b=B)).digest == parse(after_dense(node("Relu", "h"))).digest


def test_old_broadcasting_follows_its_axis():
    proto = model([node("Add", "x c", broadcast=1, axis=1)], (1, 2, 2), opset=6, c=[1.0, 2.0])
    assert parse(proto).evaluate([0, 0, 0, 0]).tolist() == [1, 1, 2, 2]


def test_several_outputs_need_a_name():
    proto = after_dense(node("Relu", "h", "actor"), node("Tan", "h", "critic"), outputs=["actor", "critic"])
    assert parse(proto, "actor").layers[-1].activation == "relu"
    for output, message in [
        (None, "2 outputs: 'actor', 'critic'.*--output-name"),
        ("actr", "mean 'actor'"),
        ("critic", "Tan"),
    ]:
        with pytest.raises(NetworkError, match=message):
            parse(proto, output)


def conv(**attributes):
    return model([node("Conv", "x w", **attributes)], (1, 1, 1, 3), w=W.reshape(2, 1, 1, 3))


BAD = [
    (after_dense(node("Atan", "h", name="act")), "Atan node 'act': the operator 'Atan' is not supported"),
    (after_dense(node("Relu", "h", domain="com.example")), "'com.example.Relu' is not supported"),
    (after_dense(node("Log", "h", "e"), node("Add", "h e", "a"), node("Tanh", "a")), "Log node 'e'"),
    (after_dense(node("Log", "h", "e"), node("Gemm", "e w")), "Log node 'e'"),
    (after_dense(node("ArgMax", "h")), "'ArgMax' is read only as the last step.*--output-name"),
    (after_dense(node("Less", "h b", "c"), node("Where", "c h b")), "Less node 'c'.*jump"),
    (after_dense(node("Add", "h r", "a"), node("Relu", "a", "r"), node("Neg", "r")), "has a cycle"),
    (after_dense(node("Div", "b h")), "divides by.*not plainly above zero"),
    (after_dense(node("Relu", "h", "r"), node("Sqrt", "r")), "root of.*not plainly above zero"),
    (after_dense(node("Pow", "h p"), p=2.5), "exponent"),
    (after_dense(node("LayerNormalization", "h b", epsilon=0.0)), "not plainly above zero"),
    (after_dense(node("BatchNormalization", "h b b b b", training_mode=1)), "training mode"),
    (after_dense(node("LSTM", "h w w")), "'LSTM'.*no memory"),
    (after_dense(node("Div", "h z"), z=0.0), "divides by zero"),
    (after_dense(node("Relu", "h", alpha=0.1)), "'alpha' is not in opset 17"),
    (after_dense(node("Clip", "h", min=0.0)), "'min' is not in opset 17"),
    (after_dense(node("Clip", "h", min=1.0, max=0.0), opset=9), "holds no number"),
    (after_dense(node("LeakyRelu", "h", alpha=1)), "'alpha' has the wrong type"),
    (after_dense(node("Cast", "h")), "'to' is missing"),
    (after_dense(node("Cast", "h", to=TensorProto.INT64)), "cast to INT64"),
    (after_dense(node("Cast", "h", to=TensorProto.FLOAT16)), "cast to FLOAT16"),
    (after_dense(node("Relu", "h b")), "number of operands"),
    (after_dense(node("Dropout", "h r t"), r=0.5, t=True), "training mode"),
    (after_dense(node("Relu", "h", "h"), outputs=["h"]), "defines a tensor twice"),
    (after_dense(node("Add", "h absent")), "'absent' is not an input"),
    (after_dense(node("Add", "h c"), c=C), r"\(1, 2\), \(3,\), do not fit"),
    (after_dense(node("Exp", "b", "s"), node("Div", "h s")), "computes a constant with Exp"),
    (after_dense(node("Expand", "h s"), s=[10**6, 10**6, 2]), "limit"),
    (after_dense(node("Shape", "h")), "does not depend on the input"),
    (after_dense(node("Relu", "h"), opset=999), "opset 999"),
    (after_dense(node("Relu", "h"), shape=(8, 3)), "batch size of 1"),
    (after_dense(node("Relu", "h"), shape=(1, 4)), "take 3 inputs, but are given 4"),
    (after_dense(node("Relu", "h"), shape=("n", "m")), "no fixed size"),
    (after_dense(node("Relu", "h"), shape=(1, 10**9)), "limit of 2048"),
    (model([node("Gemm", "x w", transB=2)], w=W), "not 0 or 1"),
    (model([node("MatMul", "x w")], w=W.T * np.nan), "NaN"),
    (model([node("MatMul", "x w")], w=W.T.astype(np.int8)), "INT8"),
    (conv(pads=[0, 1, 0, 1]), "'pads'"),
    (conv(dilations=[1, 2]), "'dilations'"),
    (conv(group=2), "'group'"),
    (conv(auto_pad="SAME_UPPER"), "'auto_pad'"),
    (conv(kernel_shape=[3, 1]), "'kernel_shape'"),
    (model([node("Conv", "x w")], (1, 1, 1, 4), w=W.reshape(2, 1, 1, 3)), "do not cover"),
]


@pytest.mark.parametrize(("proto", "message"), BAD, ids=[message for _, message in BAD])
def test_what_cannot_be_read_is_refused_by_name(proto, message):
    with pytest.raises(NetworkError, match=f"^m.onnx: .*{message}"):
        parse(proto)


def test_several_inputs_are_joined_in_the_models_order():
    proto = model([node("Sub", "z x")])
    proto.graph.input.append(helper.make_tensor_value_info("z", TensorProto.FLOAT, ["batch"]))
    assert parse(proto).evaluate([1, 2, 3, 10]).tolist() == [9, 8, 7]


@pytest.fixture
def external(tmp_path):
    (tmp_path / "model").mkdir()
    path = tmp_path / "model/m.onnx"
    proto = after_dense(node("Relu", "h"))
    onnx.save(proto, path, save_as_external_data=True, location="m.data", size_threshold=0)
    return path


def test_external_data_is_read_from_the_folder_only_if_there_is_one(external):
    assert read_network(external).digest == parse(after_dense(node("Relu", "h"))).digest
    with pytest.raises(NetworkError, match=r"external data.*one file"):
        parse_network(external.read_bytes(), "upload")
    external.with_name("m.data").write_bytes(bytes(20))
    with pytest.raises(NetworkError, match="truncated"):
        read_network(external)
    external.with_name("m.data").unlink()
    with pytest.raises(NetworkError, match=r"m\.onnx: .*'m\.data'.*no such file"):
        read_network(external)


@pytest.mark.parametrize("way", ["parent", "absolute", "link"])
def test_external_data_cannot_leave_the_folder(external, tmp_path, way):
    outside = external.with_name("m.data").rename(tmp_path / "model.data")
    if way == "link":
        if os.name != "posix":
            pytest.skip("needs symbolic links")
        external.with_name("m.data").symlink_to(outside)
    proto = onnx.load(external, load_external_data=False)
    for tensor in proto.graph.initializer:
        tensor.external_data[0].value = {
            "parent": "../model.data",
            "absolute": str(outside),
            "link": "m.data",
        }[way]
    with pytest.raises(NetworkError, match="outside the model's folder"):
        parse_network(proto.SerializeToString(), "m", folder=external.parent)


def test_every_truncation_is_refused():
    data = VIEW.SerializeToString()
    for length in range(len(data)):
        with pytest.raises(NetworkError):
            parse_network(data[:length], "m")


@settings(max_examples=400)
@given(
    st.sampled_from(sorted(GOOD)), st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255)), max_size=3)
)
def test_damaged_bytes_give_a_network_or_our_error(name, edits):
    data = bytearray(GOOD[name].SerializeToString())
    for position, value in edits:
        data[position % len(data)] = value
    try:
        network = parse_network(bytes(data), "m")
    except NetworkError as error:
        assert error.file == "m" and error.remedy
    else:
        assert network.evaluate([0] * network.input_size).shape == (network.output_size,)
