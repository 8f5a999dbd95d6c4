"""Make drivers known as an installed package would, without installing one."""

from importlib.metadata import EntryPoint

from drivers import registry


def register(monkeypatch, **targets):
    points = {name: EntryPoint(name, value, "motorioc.drivers") for name, value in targets.items()}
    known = registry._entry_points() | points
    monkeypatch.setattr(registry, "_entry_points", lambda: known)
