"""A site's driver that is still being written gets an error with its place, not a traceback."""

import pytest

from drivers import registry
from drivers.contract import Axis, Controller
from tests.ioc.config.support import RACK, Card, install_fake_drivers, problem_of, write


class Unfinished(Axis):
    pass


def card(**changes):
    driver = type("Mine", (Card,), changes)
    driver.__abstractmethods__ = frozenset()
    return driver


@pytest.mark.parametrize(
    ("find", "told"),
    [
        (lambda: compile("def (", "mine.py", "exec"), "(mine.py, line 1)"),
        (lambda: {}["baud"], "test_unfinished_drivers.py:"),
        (lambda: pytest, "does not name a subclass of Controller"),
        (lambda: type("Mine", (Controller,), {"title": "Mine"}), "has no channels, axis_type"),
        (lambda: card(__init__=Controller.__init__), "sets no link"),
        (lambda: card(__init__=lambda self, settings, links: settings["x"]), "KeyError: 'x'"),
        (lambda: card(make_axis=lambda self, channel, settings: Unfinished({})), "set_position"),
    ],
)
def test_the_error_says_what_is_wrong(tmp_path, monkeypatch, find, told):
    install_fake_drivers(monkeypatch)
    monkeypatch.setattr(registry, "find_driver", lambda name: find())
    path = write(tmp_path / "ioc.toml", RACK + '[axes.x]\ncontroller = "rack"\nchannel = 0')
    assert told in str(problem_of(path))
