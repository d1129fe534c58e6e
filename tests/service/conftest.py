import pytest

import reach
from tests.service.running import HALVING, ROOT, Running


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    with Running(tmp_path_factory.mktemp("data")) as running:
        yield running


@pytest.fixture(scope="session")
def halving(service):
    """The id of a small proved run in two dimensions."""
    return service.done(service.start(HALVING)).id


@pytest.fixture(scope="session")
def thermostat(service):
    """The id of a small proved run with modes and a network, in one dimension."""
    examples = ROOT / "examples"
    started = service.client.start(examples / "thermostat.toml", networks=examples / "thermostat.nnet")
    return service.done(started.id).id


@pytest.fixture(scope="session")
def saved(service, tmp_path_factory):
    """A function from a run's id to the run itself, as downloaded."""

    def load(id):
        path = tmp_path_factory.mktemp("saved") / "saved.run"
        service.client.download(id, path)
        return reach.load_run(path)

    return load
