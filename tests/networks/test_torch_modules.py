import numpy as np
import pytest

from reach.errors import NetworkError
from reach.networks import Network, read_network


def module(kind, **attributes):
    return type(kind, (), attributes)()


class Sequential(list):
    pass


LINEAR = module("Linear", weight=np.array([[1.0, -2.0], [3.0, 4.0]]), bias=np.array([0.5, 0.0]))


def test_modules_are_known_by_name():
    leaky, clip = module("LeakyReLU", negative_slope=0.5), module("Hardtanh", min_val=-1, max_val=9)
    last = module("Linear", weight=np.array([[2.0, 1.0]]), bias=None)
    layers = [module("Flatten"), Sequential([LINEAR, leaky]), module("Dropout"), last, clip]
    network = Network.from_torch(Sequential(layers))
    assert network.evaluate([[1, 1], [9, 9]]).tolist() == [[6.5], [9]]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (module("GLU"), r"model\[1\]: the module 'GLU' is not supported"),
        (type("Residual", (Sequential,), {})(), "'Residual' is not supported"),
        (module("ReLU", _forward_hooks={0: print}), "forward hook"),
        (module("Linear", weight=np.ones((1, 3)), bias=None), "take 3 inputs"),
    ],
)
def test_other_modules_are_refused(bad, message):
    with pytest.raises(NetworkError, match=message):
        Network.from_torch(Sequential([LINEAR, bad]))


@pytest.mark.filterwarnings("ignore")
def test_against_torch_itself(tmp_path):
    torch = pytest.importorskip("torch", reason="torch is not a dependency")
    torch.manual_seed(0)
    nn = torch.nn
    modules = [nn.Flatten()]
    for kind in (nn.ReLU, nn.LeakyReLU, nn.Tanh, nn.ReLU6, nn.Dropout, nn.Sigmoid, nn.Hardtanh):
        modules += [nn.Linear(6, 6), kind()]
    policy, points = nn.Sequential(*modules).eval(), 30 * torch.randn(20, 6)
    torch.onnx.export(policy, (points[:1],), tmp_path / "policy.onnx", dynamo=False)
    for network in (Network.from_torch(policy), read_network(tmp_path / "policy.onnx")):
        assert network.evaluate(points.numpy()) == pytest.approx(policy(points).detach().numpy(), abs=1e-6)
