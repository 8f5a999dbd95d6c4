"""Example configurations and databases, installed as `ioc.db`."""
