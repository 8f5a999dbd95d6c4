import pytest

from tests.ioc.config.support import install_fake_drivers


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def fake_drivers(monkeypatch):
    install_fake_drivers(monkeypatch)
