import pytest

from tests.ca_env import ca_environment, free_port


@pytest.fixture(autouse=True)
def port(monkeypatch):
    """Puts every server and client of a test on loopback, on this port."""
    number = free_port()
    for name, value in ca_environment(number).items():
        monkeypatch.setenv(name, value)
    return number
