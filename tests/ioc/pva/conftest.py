import pytest

from tests.ca_env import ca_environment, free_port
from tests.network import own_network


@pytest.fixture(autouse=True)
def isolated(monkeypatch):
    """Whether the test has a network of its own. It keeps to loopback either way."""
    with own_network() as moved:
        for name, value in ca_environment(free_port()).items():
            monkeypatch.setenv(name, value)
        yield moved
