"""What the terminal says of a verdict."""

import pytest

import reach
from reach.model.reader import build_problem
from reach.networks.network import Network
from reach.views.terminal import results as terminal_results


@pytest.mark.parametrize(("count", "hashes"), [(2, 2), (10, 10), (11, 0)])
def test_many_networks_are_counted_and_every_other_assumption_stays(count, hashes, capsys):
    document = {
        "state": {"x": [0, 1]},
        "discrete": {"k": [0, count - 1]},
        "controller": {"count": count, "select": "k", "inputs": ["x"], "outputs": ["u"]},
        "next": {"x": "x / 2", "k": "k"},
        "property": {"reach": "x < 0.1"},
    }
    networks = [Network.from_arrays([[[1.0]]], [[k]]) for k in range(count)]
    terminal_results.verdict(reach.verify(build_problem(document, networks=networks)), None)
    printed = " ".join(capsys.readouterr().out.split())
    assert printed.count("has SHA-256") == hashes and "no tolerance covers" in printed
    assert (f"There are {count} networks" in printed) == (not hashes)
