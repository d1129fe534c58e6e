"""Random ONNX graphs over every supported operator, in the forms that each opset has."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

OPSETS = tuple(min(each, onnx.defs.onnx_opset_version()) for each in (9, 11, 13, 17, 18, 20, 23))
_PLAIN = """Relu LeakyRelu Tanh Sigmoid Elu Selu Gelu Softplus Softsign Mish HardSigmoid HardSwish Sin Cos Erf
    Abs Neg Identity Dropout Softmax LogSoftmax Flatten""".split()  # noqa: SIM905
_BINARY = ["Add", "Sub", "Mul", "Max", "Min", "Sum", "Mean"]
_REDUCING = ["ReduceSum", "ReduceMean", "ReduceMax", "ReduceMin", "ReduceSumSquare", "ReduceLogSumExp"]


class Graph:
    """Every tensor in `pool` is one row."""

    def __init__(self, seed):
        self.random, self.opset = np.random.default_rng(seed), OPSETS[seed % len(OPSETS)]
        self.nodes, self.constants = [], []
        self.inputs = {f"x{k}": self.size() for k in range(self.random.integers(1, 3))}
        self.pool = list(self.inputs.items())
        while len(self.pool) < 9:
            step = self.pick([self.plain] * 5 + [self.binary] * 3 + [getattr(self, n) for n in _STEPS])
            if made := step(*self.pick(self.pool[-3:])):
                self.pool.append(made)
        ends = [name for name, _ in [*self.inputs.items(), *self.pool[-4:]]]
        self.output = self.add("Concat", *ends, axis=1)

    def model(self):
        def info(name, shape):
            return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)

        inputs = [info(name, ["batch", width]) for name, width in self.inputs.items()]
        graph = helper.make_graph(self.nodes, "random", inputs, [info(self.output, None)], self.constants)
        opsets = [helper.make_opsetid("", self.opset), helper.make_opsetid("ai.onnx.ml", 1)]
        return helper.make_model(graph, ir_version=10, opset_imports=opsets)

    def pick(self, items):
        return items[self.random.integers(len(items))]

    def size(self):
        return int(self.random.integers(2, 6))

    def normal(self, *shape):
        return np.float32(self.random.normal(size=shape) * 0.7)

    def has(self, operator):
        return onnx.defs.has(operator, self.opset)

    def add(self, operator, *operands, results=1, **attributes):
        names = []
        for operand in operands:
            if not isinstance(operand, str):
                array = np.float32(operand) if np.asarray(operand).dtype.kind == "f" else np.int64(operand)
                tensor = numpy_helper.from_array(np.asarray(array), operand := f"c{len(self.constants)}")
                self.constants.append(tensor)
            names.append(operand)
        made = [f"t{len(self.nodes)}_{k}" for k in range(results)]
        self.nodes.append(helper.make_node(operator, names, made, **attributes))
        return made[0] if results == 1 else made

    def listing(self, operator, x, since, **given):
        """For an operator whose first attribute became an operand."""
        if self.opset < since:
            return self.add(operator, x, **given)
        return self.add(operator, x, given.pop(next(iter(given))), **given)

    def plain(self, x, width):
        name = self.pick(_PLAIN)
        given = {
            **dict.fromkeys(("Elu", "LeakyRelu"), {"alpha": 0.7}),  # noqa: RUF024
            "Selu": {"gamma": 1.2},
            "HardSigmoid": {"alpha": 0.3, "beta": 0.4},
            "Gelu": {"approximate": "tanh"},
        }.get(name, {})
        return self.has(name) and (self.add(name, x, **self.pick([given, {}])), width)

    def binary(self, x, width):
        others = [name for name, size in self.pool if size == width] + [self.normal(width)]
        others += [self.dense(x, width, width)[0], self.dense(*self.pick(self.pool), 1)[0]]
        return self.add(self.pick(_BINARY), *[x, self.pick(others)][:: self.pick([1, -1])]), width

    def dense(self, x, width, size=None):
        size, form = size or self.size(), self.random.integers(3)
        if form == 0:
            return self.add("Gemm", x, self.normal(size, width), self.normal(size), transB=1, alpha=0.7), size
        if form == 1:
            return self.add("Add", self.add("MatMul", x, self.normal(width, size)), self.normal(size)), size
        image = self.add("Reshape", x, [1, width, 1])
        return self.add("Flatten", self.add("Conv", image, self.normal(size, width, 1))), size

    def kinked(self, x, width):
        if self.pick([True, False]):
            return self.add("PRelu", x, self.normal(width)), width
        clipped = (
            self.add("Clip", x, min=-0.5, max=0.8) if self.opset < 11 else self.add("Clip", x, -0.5, 0.8)
        )
        return clipped, width

    def powers(self, x, width):
        small = self.add("Tanh", x)
        positive = self.add("Add", self.add("Pow", x, 2.0), 0.5)
        forms = [("Exp", small), ("Pow", small, self.pick([1.0, 3.0, 4.0])), ("Div", x, positive)]
        forms += [
            ("Sqrt", positive),
            ("Reciprocal", positive),
            ("Pow", positive, -0.5),
            ("Div", 2.0, positive),
        ]
        return self.add(*self.pick(forms)), width

    def reduced(self, x, width):
        name, axis = self.pick(_REDUCING), self.pick([0, 1])
        table = self.add("Reshape", self.dense(x, width, 6)[0], [2, 3])
        totals = self.listing(name, table, 13 if name == "ReduceSum" else 18, axes=[axis], keepdims=0)
        return self.listing("Unsqueeze", totals, 13, axes=[0]), 3 - axis

    def tabled(self, x, width):
        name = self.pick(["Softmax", "LayerNormalization", "RMSNormalization", "Transpose", "MatMul"])
        table = self.add("Reshape", self.dense(x, width, 6)[0], [1, 2, 3])
        if not self.has(name):
            return None
        if name == "MatMul":
            table = self.add(name, table, self.add("Transpose", table, perm=[0, 2, 1]))
        elif name == "Transpose":
            table = self.add(name, self.listing("Squeeze", table, 13, axes=[0]))
        else:
            table = self.add(name, table, *[self.normal(3)] * (name != "Softmax"), axis=self.pick([1, 2]))
        return self.add("Reshape", table, [1, -1]), 4 if name == "MatMul" else 6

    def normalised(self, x, width):
        scale, shift, mean, variance = self.normal(4, width)
        if self.opset >= 17 and width > 2 and self.pick([True, False]):
            return self.add("LayerNormalization", x, scale, shift, epsilon=1e-2), width
        if self.pick([True, False]):
            return self.add("BatchNormalization", x, scale, shift, mean, abs(variance) + 0.2), width
        return self.add("Scaler", x, offset=mean.tolist(), scale=scale.tolist(), domain="ai.onnx.ml"), width

    def moved(self, x, width):
        places = self.random.integers(width, size=3)
        forms = {
            "Gather": lambda: (self.add("Gather", x, places, axis=1), 3),
            "GatherElements": lambda: (self.add("GatherElements", x, [places - width], axis=1), 3),
            "GatherND": lambda: (self.add("GatherND", x, [[[0, place] for place in places]]), 3),
            "Tile": lambda: (self.add("Tile", x, [1, 2]), 2 * width),
            "Concat": lambda: (self.add("Concat", x, self.normal(1, 1), x, axis=1), 2 * width + 1),
            "Expand": lambda: (self.add("Expand", x, self.add("Shape", x)), width),
            "Cast": lambda: (self.add("Cast", x, to=TensorProto.FLOAT), width),
            "CastLike": lambda: (self.add("Mul", x, self.add("CastLike", 2, x)), width),
            "Slice": lambda: (
                self.opset > 9 and (self.add("Slice", x, [-1], [-99], [1], [-2]), (width + 1) // 2)
            ),
            "Split": lambda: (
                width > 1
                and (self.listing("Split", x, 13, split=[1, width - 1], axis=1, results=2)[1], width - 1)
            ),
        }
        return self.has(name := self.pick(list(forms))) and forms[name]()


_STEPS = (
    "dense",
    "kinked",
    "powers",
    "reduced",
    "reduced",
    "tabled",
    "normalised",
    "moved",
    "moved",
    "moved",
)
