"""The function that `predict(deterministic=True)` computes, from a policy's class, settings and tensors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from reach.errors import NetworkError
from reach.networks.chain import Chain
from reach.networks.containers.pickles import Name, described, numbers
from reach.networks.layer import Layer, as_matrix
from reach.networks.messages import damaged, located, quoted
from reach.networks.pytorch.modules import TORCH_ACTIVATIONS
from reach.networks.pytorch.tensors import Tensors
from reach.networks.spaces import Spaces

EXPORT = "export the part that gives the action with torch.onnx.export"
# The policy makes its activations with no arguments, so each has PyTorch's defaults.
_DEFAULTS = {"LeakyReLU": (0.01,), "Hardtanh": (-1.0, 1.0), "ReLU6": (0.0, 6.0)}
_FLATTEN = Name("stable_baselines3.common.torch_layers", "FlattenExtractor")


@dataclass(frozen=True)
class Policy:
    """The steps of a policy, each of which adds its layers to `chain`."""

    chain: Chain
    tensors: Tensors
    settings: Mapping[str, Any]
    """The model's policy_kwargs, and its use_sde."""
    spaces: Spaces

    def flag(self, key: str, default: bool = False) -> bool:
        return bool(self.settings.get(key, default))

    def has(self, layer: str) -> bool:
        return f"{layer}.weight" in self.tensors.names

    def dense(self, layer: str) -> None:
        self._expect(layer, [layer])
        with located(where=layer):
            weights = as_matrix(self.tensors.decode(f"{layer}.weight"))
            biased = f"{layer}.bias" in self.tensors.names
            self.chain.extend(
                Layer(weights, self.tensors.decode(f"{layer}.bias") if biased else np.zeros(len(weights)))
            )

    def stack(self, module: str, default: str, *, head: bool = False) -> None:
        """Dense layers at the even places of a Sequential, and the activation after each but a `head`."""
        layers: list[str] = []
        while self.has(layer := f"{module}.{2 * len(layers)}"):
            layers.append(layer)
        self._expect(module, layers or [f"{module}.0"] * head)
        for layer in layers:
            self.dense(layer)
            if not (head and layer == layers[-1]):
                self.chain.activate(*self._activation(default))

    def act(self, *, tanh: bool, rescale: bool) -> None:
        """Takes a continuous action into its space. Scores stay as they are."""
        if isinstance(self.spaces.actions, int):
            return
        lower, upper = np.array(self.spaces.actions).T
        if tanh:
            self.chain.activate("tanh")
        if rescale:
            if not np.isfinite([lower, upper]).all():
                raise damaged("the agent", "it rescales its action to a range without ends")
            # One operation for each of the library's, so that a bound on rounding sees them all.
            self.chain.add(1.0)
            self.chain.multiply(upper / 2 - lower / 2)
            self.chain.add(lower)
        else:
            self.chain.activate("clip", lower, upper)

    def _expect(self, module: str, layers: list[str]) -> None:
        allowed = {f"{layer}.{part}" for layer in layers for part in ("weight", "bias")}
        for name in self.tensors.names:
            if name.startswith(f"{module}.") and name not in allowed:
                raise NetworkError(
                    f"the policy has {quoted(name)}, which is no part of a plain MlpPolicy",
                    remedy=f"Load the model and {EXPORT}.",
                )
        for layer in layers:
            if not self.has(layer):
                raise damaged("the agent", f"its policy lacks '{layer}.weight'")

    def _activation(self, default: str) -> tuple[Any, ...]:
        given = self.settings.get("activation_fn", Name("torch.nn.modules.activation", default))
        if (
            isinstance(given, Name)
            and given.module.startswith("torch.nn.")
            and given.name in TORCH_ACTIVATIONS
        ):
            return (TORCH_ACTIVATIONS[given.name], *_DEFAULTS.get(given.name, ()))
        known = ", ".join(TORCH_ACTIVATIONS)
        raise NetworkError(
            f"the policy's activation is {described(given)}, which is not supported",
            remedy=f"Train it with activation_fn set to one of torch.nn's {known}.",
        )


def _actor_critic(policy: Policy) -> None:
    policy.stack("mlp_extractor.shared_net", "Tanh")
    policy.stack("mlp_extractor.policy_net", "Tanh")
    policy.dense("action_net")
    squashed = policy.flag("squash_output")
    policy.act(tanh=squashed and policy.flag("use_sde"), rescale=squashed)


def _soft_actor(policy: Policy) -> None:
    policy.stack("actor.latent_pi", "ReLU")
    if policy.has("actor.mu.0"):
        policy.stack("actor.mu", "ReLU", head=True)
        limit = numbers(policy.settings.get("clip_mean", 2.0), "clip_mean")
        policy.chain.activate("clip", -limit, limit)
    else:
        policy.dense("actor.mu")
    policy.act(tanh=True, rescale=True)


def _deterministic_actor(policy: Policy) -> None:
    policy.stack("actor.mu", "ReLU", head=True)
    policy.act(tanh=True, rescale=True)


def _q_values(policy: Policy) -> None:
    policy.stack("q_net.q_net", "ReLU", head=True)


def _quantiles(policy: Policy) -> None:
    policy.stack("quantile_net.quantile_net", "ReLU", head=True)
    actions = policy.spaces.actions
    if not isinstance(actions, int) or policy.chain.width % actions:
        raise damaged("the agent", "its quantiles do not fit its actions")
    count = policy.chain.width // actions
    policy.chain.matmul(np.tile(np.eye(actions), count))
    policy.chain.divide(count)


def _random_search(squashes: bool) -> Callable[[Policy], None]:
    def build(policy: Policy) -> None:
        policy.stack("action_net", "ReLU", head=True)
        squashed = policy.flag("squash_output", squashes)
        policy.act(tanh=squashed, rescale=squashed)

    return build


_BUILDERS = {
    Name("stable_baselines3.common.policies", "ActorCriticPolicy"): _actor_critic,  # PPO, A2C and TRPO
    Name("stable_baselines3.dqn.policies", "DQNPolicy"): _q_values,
    Name("stable_baselines3.sac.policies", "SACPolicy"): _soft_actor,
    Name("stable_baselines3.td3.policies", "TD3Policy"): _deterministic_actor,  # and DDPG
    Name("sb3_contrib.tqc.policies", "TQCPolicy"): _soft_actor,
    Name("sb3_contrib.qrdqn.policies", "QRDQNPolicy"): _quantiles,
    Name("sb3_contrib.ars.policies", "ARSPolicy"): _random_search(True),
    Name("sb3_contrib.ars.policies", "ARSLinearPolicy"): _random_search(False),
}
_OTHER_KINDS = (
    ("Recurrent", "recurrent", "Train an MlpPolicy: a network here keeps no memory between steps."),
    ("Cnn", "an image policy", "Train an MlpPolicy on the state."),
    ("MultiInput", "for a dictionary of observations", "Train an MlpPolicy, with FlattenObservation."),
    ("Maskable", "one that masks actions", f"Load the model, {EXPORT}, and state the mask as rules."),
)


def builder_for(kind: object, settings: Mapping[str, Any]) -> Callable[[Policy], None]:
    """Only the libraries' own classes are known: a subclass may compute anything from the same tensors."""
    if not isinstance(kind, Name) or kind not in _BUILDERS:
        for word, what, remedy in _OTHER_KINDS:
            if isinstance(kind, Name) and word in kind.name:
                raise NetworkError(f"the policy {quoted(kind.name)} is {what}", remedy=remedy)
        raise NetworkError(
            f"the policy is {described(kind)}, which is not the MlpPolicy of PPO, A2C, DQN, SAC, TD3, DDPG, "
            "TRPO, TQC, QR-DQN or ARS",
            remedy=f"Load the model and {EXPORT}.",
        )
    if (extractor := settings.get("features_extractor_class", _FLATTEN)) != _FLATTEN:
        raise NetworkError(
            f"the policy has a custom feature extractor, {described(extractor)}, whose code is never run",
            remedy=f"Load the model and {EXPORT}, the extractor included.",
        )
    return _BUILDERS[kind]
