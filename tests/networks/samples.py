"""Small networks in each format, and evaluation in exact arithmetic."""

from fractions import Fraction

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from reach.networks import Network

NNET = """// Two inputs, one output
2,2,1,2,
2,2,1,
0,
-1.5,-0.07,
2.5,0.07,
0.1,0.0,-3.3,
0.7,0.14,1.1,
0.3,-1.25,
1e-05,2.5,
0.5,
-0.25,
1.5,-2.0,
0.125,
"""

YAML = """# Two inputs, one output
activations:
  1: Sigmoid
  2: Linear
offsets:
  1: [0.5, -0.25]
  2:
  - 0.125
weights:
  1:
  - [0.3, -1.25]
  - [1e-05, 2.5]
  2:
  - - 1.5
    - -2.0
"""


def fractions(values):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(values, np.float64))


def exactly(network, point):
    """The outputs of a piecewise linear network, as fractions."""
    values = fractions(point)
    for layer in network.layers:
        values = fractions(layer.weights) @ values + fractions(layer.bias)
        if layer.divisor is not None:
            values = values / fractions(layer.divisor)
        if layer.activation == "relu":
            values = np.maximum(values, 0)
        elif layer.activation == "clip":
            values = fractions([0]) + [
                Fraction(min(max(value, float(lower)), float(upper)))
                for value, lower, upper in zip(values, *layer.parameters, strict=True)
            ]
        else:
            assert layer.activation == "linear"
    return list(values)


def random_network(seed, activations="relu", **normalisation):
    rng = np.random.default_rng(seed)
    weights = [rng.normal(size=shape) for shape in [(5, 3), (4, 5), (2, 4)]]
    biases = [rng.normal(size=len(matrix)) for matrix in weights]
    return Network.from_arrays(weights, biases, activations, **normalisation)


def node(operator, operands, result="y", **attributes):
    return helper.make_node(operator, operands.split(), [result], **attributes)


def model(nodes, shape=(1, 3), opset=17, outputs=("y",), dtype=np.float32, **constants):
    """A model whose input is x. Lists of integers stay integers."""
    code = TensorProto.FLOAT if dtype == np.float32 else TensorProto.DOUBLE
    arrays = {name: np.asarray(value) for name, value in constants.items()}
    graph = helper.make_graph(
        nodes,
        "test",
        [helper.make_tensor_value_info("x", code, shape)],
        [helper.make_tensor_value_info(name, code, None) for name in outputs],
        [
            numpy_helper.from_array(array.astype(dtype) if array.dtype.kind == "f" else array, name)
            for name, array in arrays.items()
        ],
    )
    return helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", opset)])
