"""The operators of the domain ai.onnx.ml that scikit-learn's converter puts around a network."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from reach.networks.onnx.values import Flow, Node, Opaque, Operator, Value, unsupported


def _scaler(node: Node) -> Value:
    flow = node.flow()
    offset, scale = (
        np.broadcast_to(node.attributes.get(key, usual), flow.shape).ravel()
        for key, usual in (("offset", 0.0), ("scale", 1.0))
    )
    flow.chain.add(-offset)
    flow.chain.multiply(scale)
    return Flow(flow.chain, flow.shape)


def _linear_regressor(node: Node) -> Value:
    if node.attributes.get("post_transform", b"NONE") != b"NONE":
        raise unsupported("its 'post_transform' is not supported")
    flow, targets = node.flow(), node.attributes.get("targets", 1)
    flow.chain.matmul(np.reshape(node.attributes.get("coefficients", []), (targets, flow.shape[-1])))
    flow.chain.add(node.attributes.get("intercepts", 0.0))
    return Flow(flow.chain, (1, targets))


def _extractor(node: Node) -> Value:
    """Columns of the features, or the label of the class that was chosen."""
    chosen = node.operand(1)
    if isinstance(chosen, Opaque) and chosen.choice:
        labels = node.constant(0)
        if labels.size == chosen.choice[0].width and (np.diff(labels.ravel()) > 0).all():
            return replace(chosen, shape=(1, 1))
    flow = node.flow()
    return flow.select(np.atleast_2d(np.take(flow.positions(), node.constant(1).ravel(), -1)))


LEARNING_OPERATORS = {
    "Scaler": Operator(_scaler, ("offset", "scale")),
    "LinearRegressor": Operator(
        _linear_regressor, ("coefficients", "intercepts", "post_transform", "targets")
    ),
    "ArrayFeatureExtractor": Operator(_extractor),
    "ZipMap": Operator(lambda node: node.operand(0), ("classlabels_int64s", "classlabels_strings")),
}
