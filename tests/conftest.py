import signal
import socket
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

SHARED = Path(__file__).resolve().parents[2] / "shared"
CASES = Path(__file__).parent / "cases"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture
def interruptible():
    """Ctrl-C as in a terminal. A shell has its background jobs ignore it."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def no_scheduler(monkeypatch):
    """An address on loopback that is kept for the test, and at which nothing listens."""
    pytest.importorskip("distributed", reason="the optional extra 'dask' is not installed")
    monkeypatch.setattr("reach.parallel.dask_client._CONNECT_SECONDS", 0.3)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{unheard.getsockname()[1]}"


@pytest.fixture(scope="session")
def shared():
    """The folder of published networks and reference runs, which is read in place."""
    if not (SHARED / "networks").is_dir():
        pytest.skip("the published networks and reference runs are not in ../shared")
    return SHARED
