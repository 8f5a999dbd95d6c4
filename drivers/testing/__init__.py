"""The contract suite: what every driver must do, on its simulator and a virtual clock.

    TestAcme = contract_suite(acme=Pair("acme", {"url": "/dev/ttyUSB0"}))

This needs pytest, and nothing else in motorioc imports it.
"""

import functools
import inspect
from collections.abc import Callable
from importlib import import_module
from typing import Any

import pytest

from drivers.sim.clock import run_virtual
from drivers.testing.rig import Pair

__all__ = ["Pair", "contract_suite"]

_CASES = [f"{__name__}.{name}" for name in ("moves", "faults", "parameters")]

pytest.register_assert_rewrite(f"{__name__}.steps", *_CASES)


def contract_suite(**pairs: Pair) -> type:
    """Return a class that tests each pair. For pytest to find it, name it `Test...`."""
    if not pairs:
        raise ValueError("contract_suite needs at least one pair")

    class Suite:
        @pytest.fixture(params=list(pairs))
        def pair(self, request: pytest.FixtureRequest) -> Pair:
            return pairs[request.param]

        @pytest.fixture
        def long_form(self, request: pytest.FixtureRequest) -> bool:
            return bool(request.config.getoption("--long", False))

    for module in _CASES:
        for name, case in vars(import_module(module)).items():
            if name.startswith("test_"):
                setattr(Suite, name, staticmethod(_on_the_virtual_clock(case)))
    return Suite


def _on_the_virtual_clock(case: Callable[..., Any]) -> Callable[..., Any]:
    """As a plain function it needs no plug-in, and no plug-in takes it for its own."""
    if not inspect.iscoroutinefunction(case):
        return case

    @functools.wraps(case)
    def run(**fixtures: object) -> None:
        run_virtual(case(**fixtures))

    return run
