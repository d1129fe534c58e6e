"""Policies as PyTorch's two exporters, Keras and scikit-learn write them, against the models themselves."""

import os

import numpy as np
import pytest

from reach.errors import NetworkError
from reach.networks import Network, read_network

os.environ.setdefault("KERAS_BACKEND", "torch")
skl2onnx = pytest.importorskip("skl2onnx", reason="the optional extra 'exporters' is not installed")
torch, keras = map(pytest.importorskip, ("torch", "keras"))
nn, layers, ops = torch.nn, keras.layers, keras.ops
pytestmark = pytest.mark.filterwarnings("ignore")

POINTS = np.float32(np.random.default_rng(0).normal(size=(50, 4)) * 2)


def assert_same(network, wanted):
    assert network.evaluate(POINTS) == pytest.approx(np.reshape(wanted, (50, -1)), rel=1e-4, abs=1e-4)


class Policy(nn.Module):
    """`shape` takes the module, the input, and a hidden layer of six."""

    def __init__(self, shape):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.inner, self.last, self.value = (
            nn.Linear(*n) for n in ((4, 6), (6, 6), (6, 3), (6, 1))
        )
        self.batch, self.layer, self.shape = nn.BatchNorm1d(6), nn.LayerNorm(6), shape
        self.batch.running_mean += 0.3
        self.batch.running_var += torch.rand(6)

    def forward(self, *parts):
        x = torch.cat(parts, 1) if len(parts) > 1 else parts[0]
        return self.shape(self, x, self.first(x))


def dueling(centre):
    return lambda m, x, h: m.value(h.relu()) + m.last(h.relu()) - centre(m.last(h.relu()))


ACTIVATIONS = [
    *(nn.ReLU(), nn.LeakyReLU(), nn.Tanh(), nn.Sigmoid(), nn.ReLU6(), nn.Hardtanh(), nn.ELU(), nn.ELU(0.3)),
    *(nn.SELU(), nn.GELU(), nn.GELU("tanh"), nn.SiLU(), nn.Softplus(), nn.Mish(), nn.Hardsigmoid()),
    nn.Hardswish(),
]
SHAPES = {
    **{repr(each): lambda m, x, h, each=each: m.last(each(h)) for each in [*ACTIVATIONS, nn.Softsign()]},
    "skip": lambda m, x, h: m.last(h + m.inner(nn.functional.gelu(h))),
    "chunks": lambda m, x, h: m.last(torch.cat([h.chunk(2, 1)[1].tanh(), h.chunk(2, 1)[0].relu()], 1)),
    "split": lambda m, x, h: m.last(torch.cat([h.split([2, 4], 1)[0], x], 1)),
    "two inputs": lambda m, x, h: m.last(h.tanh()),
    "gate": lambda m, x, h: m.last(h * m.inner(h).sigmoid()),
    "glu": lambda m, x, h: nn.functional.glu(h),
    "dueling by mean": dueling(lambda a: a.mean(1, keepdim=True)),
    "dueling by max": dueling(lambda a: a.max(1, keepdim=True).values),
    "sum": lambda m, x, h: h.tanh().sum(-1),
    "angles": lambda m, x, h: m.last(torch.cat([x[:, :2].sin(), x[:, :2].cos(), x[:, 2:]], 1)),
    "stack": lambda m, x, h: torch.stack([x[:, 0].sin(), x[:, 1] * x[:, 2], h[:, 3]], 1),
    "gather": lambda m, x, h: h.relu()[:, [4, 0, 2]],
    "batch norm first": lambda m, x, h: m.last(m.batch(h).relu()),
    "batch norm after": lambda m, x, h: m.last(m.batch(h.relu())),
    "layer norm": lambda m, x, h: m.last(m.layer(h).relu()),
    "softmax": lambda m, x, h: m.last(h.tanh()).softmax(-1),
    "log softmax": lambda m, x, h: m.last(h.tanh()).log_softmax(-1),
    "argmax": lambda m, x, h: m.last(h.tanh()).softmax(-1).argmax(1),
    "clamp": lambda m, x, h: 2 * m.last(h.tanh()).clamp(-0.2, 0.3) + 1,
}


@pytest.mark.parametrize(("dynamo", "opset"), [(False, 13), (False, 20), (True, 18), (True, 20)])
@pytest.mark.parametrize("name", SHAPES)
def test_pytorch_to_onnx(name, dynamo, opset, tmp_path):
    policy, points = Policy(SHAPES[name]).eval(), torch.tensor(POINTS)
    example = points[:1].split([1, 3], 1) if name == "two inputs" else (points[:1],)
    torch.onnx.export(policy, tuple(example), tmp_path / "a.onnx", dynamo=dynamo, opset_version=opset)
    network, wanted = read_network(tmp_path / "a.onnx"), policy(points).detach().numpy()
    if name == "argmax":
        assert network.picks == "argmax" and (network.evaluate(POINTS).argmax(axis=1) == wanted).all()
        return
    assert_same(network, wanted)
    assert (network.scores is not None) == ("softmax" in name)
    if name in map(repr, ACTIVATIONS):  # Not by way of a product.
        assert max(layer.output_size for layer in network.layers) == 6


@pytest.mark.parametrize("module", [*ACTIVATIONS, nn.LayerNorm(6), Policy(None).batch], ids=repr)
def test_a_live_sequential(module):
    policy = nn.Sequential(nn.Linear(4, 6), module, nn.Linear(6, 3)).eval()
    assert_same(Network.from_torch(policy), policy(torch.tensor(POINTS)).detach().numpy())


@pytest.mark.parametrize("form", ["zip", "older", "safetensors", "half"])
def test_a_state_dict(form, tmp_path):
    policy = nn.Sequential(nn.Linear(4, 6), nn.SiLU(), nn.Linear(6, 6), nn.ELU(), nn.Linear(6, 3)).bfloat16()
    state = policy.state_dict() if form == "half" else policy.float().state_dict()
    if form == "safetensors":
        pytest.importorskip("safetensors.torch").save_file(state, tmp_path / "a")
    else:
        torch.save(state, tmp_path / "a", _use_new_zipfile_serialization=form != "older")
    network = read_network(tmp_path / "a", activations="SiLU,elu,linear")
    assert_same(network, policy.float()(torch.tensor(POINTS)).detach().numpy())


KERAS_ACTIVATIONS = (
    "relu tanh sigmoid elu selu gelu silu softplus mish hard_sigmoid hard_swish leaky_relu softmax"
)
KERAS_SHAPES = {
    **{name: lambda x, h, name=name: layers.Dense(5, name)(h) for name in KERAS_ACTIVATIONS.split()},
    "layers": lambda x, h: layers.Softmax()(layers.PReLU()(layers.ELU(0.5)(layers.LeakyReLU(0.1)(h)))),
    "skip": lambda x, h: layers.Add()([h, layers.Dense(6, "gelu")(h)]),
    "plus": lambda x, h: h + layers.Dense(6, "relu")(h),
    "concatenate": lambda x, h: layers.Dense(3)(layers.Concatenate()([x, layers.ReLU()(h)])),
    "gate": lambda x, h: layers.Multiply()([h, layers.Dense(6, "sigmoid")(h)]),
    "merges": lambda x, h: layers.Subtract()(
        [layers.Maximum()([h, layers.Dense(6)(x)]), layers.Average()([h, layers.Dense(6)(x)])]
    ),
    "batch norm": lambda x, h: layers.BatchNormalization()(layers.ReLU()(h)),
    "layer norm": lambda x, h: layers.LayerNormalization()(h),
    "two inputs": lambda x, h: layers.Dropout(0.5)(h),
    "dueling": lambda x, h: layers.Dense(1)(h) + h - ops.mean(h, axis=1, keepdims=True),
    "angles": lambda x, h: layers.Concatenate()([ops.sin(x), ops.cos(x)]),
}
ONLY_AS_ONNX = {"dueling": "Mean", "angles": "Sin|Cos"}


@pytest.mark.parametrize("suffix", ["keras", "h5", "onnx"])
@pytest.mark.parametrize("name", KERAS_SHAPES)
def test_keras(name, suffix, tmp_path):
    if (name, suffix, keras.backend.backend()) == ("layer norm", "onnx", "torch"):
        pytest.skip("Keras itself cannot export this")
    inputs = [keras.Input((size,)) for size in ((1, 3) if name == "two inputs" else (4,))]
    x = layers.Concatenate()(inputs) if inputs[1:] else inputs[0]
    model = keras.Model(inputs if inputs[1:] else x, KERAS_SHAPES[name](x, layers.Dense(6)(x)))
    random = np.random.default_rng(0)
    model.set_weights([each + random.uniform(0, 0.3, each.shape) for each in model.get_weights()])
    wanted = model.predict(np.split(POINTS, [1], 1) if inputs[1:] else POINTS, verbose=0)
    path = str(tmp_path / f"a.{suffix}")
    model.export(path, format="onnx", verbose=False) if suffix == "onnx" else model.save(path)
    if name in ONLY_AS_ONNX and suffix != "onnx":
        with pytest.raises(NetworkError, match=f"'({ONLY_AS_ONNX[name]})' layer is not supported"):
            read_network(path)
    else:
        assert_same(read_network(path), wanted)


@pytest.mark.parametrize("suffix", ["keras", "h5"])
def test_a_keras_sequential_and_its_lambda(suffix, tmp_path):
    scaling = layers.Normalization()
    scaling.adapt(POINTS)
    parts = [keras.Input((4,)), scaling, layers.Rescaling(0.5, 1), layers.Dense(5, "tanh"), layers.Dense(2)]
    (model := keras.Sequential(parts)).save(path := tmp_path / f"a.{suffix}")
    assert_same(read_network(path), model.predict(POINTS, verbose=0))
    keras.Sequential([*parts, layers.Lambda(lambda x: 2 * x)]).save(path)
    with pytest.raises(NetworkError, match="'Lambda' layer holds code"):
        read_network(path)


@pytest.mark.parametrize("activation", ["relu", "tanh", "logistic", "identity"])
@pytest.mark.parametrize("scaler", ["StandardScaler", "MinMaxScaler"])
@pytest.mark.parametrize("classes", [0, 2, 3])
def test_scikit_learn(classes, scaler, activation, tmp_path):
    from sklearn import neural_network, pipeline, preprocessing

    kind = neural_network.MLPClassifier if classes else neural_network.MLPRegressor
    model = pipeline.make_pipeline(
        getattr(preprocessing, scaler)(), kind(hidden_layer_sizes=(6,), activation=activation, max_iter=5)
    )
    model.fit(POINTS, np.arange(50) % classes - 1 if classes else POINTS[:, 0])
    (path := tmp_path / "a.onnx").write_bytes(skl2onnx.to_onnx(model, POINTS[:1]).SerializeToString())
    if not classes:
        assert_same(read_network(path), model.predict(POINTS))
        return
    assert_same(read_network(path, "output_probability"), model.predict_proba(POINTS))
    for network in (read_network(path, "output_label"), read_network(path)):
        assert (network.evaluate(POINTS).argmax(axis=1) - 1 == model.predict(POINTS)).all()
