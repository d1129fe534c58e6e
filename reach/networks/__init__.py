"""Networks, their file formats, and plain evaluation."""

from reach.networks.activations import ACTIVATIONS, Activation
from reach.networks.network import Layer, Network
from reach.networks.reading import network_files, parse_network, read_network, read_networks
from reach.networks.writing import write_nnet, write_onnx

__all__ = [
    "ACTIVATIONS",
    "Activation",
    "Layer",
    "Network",
    "network_files",
    "parse_network",
    "read_network",
    "read_networks",
    "write_nnet",
    "write_onnx",
]
