"""The files that the first release misread."""

import numpy as np
import pytest

import reach


def test_bfloat16_weights_give_the_counterexample(shared):
    run = reach.verify(reach.load_problem(shared / "cases/false-proofs/bfloat16.toml"))
    assert run.verdict == "refuted"
    assert reach.check(run).valid


def test_a_folded_index_picks_input_seven(shared):
    network = reach.read_network(shared / "cases/false-proofs/folded-index.onnx")
    assert network.evaluate(np.arange(network.input_size)).tolist() == [7]


def test_each_output_has_its_own_scale(shared):
    network = reach.read_network(shared / "cases/networks/each-output-scaled.nnet")
    assert network.evaluate([0.5, 0.5]) == pytest.approx([115, -0.85])
