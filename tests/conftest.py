import gc
import inspect
import os

import pytest
from hypothesis import HealthCheck, settings

from drivers import clock
from drivers.sim.clock import run_virtual

# Set before any client library loads, so that nothing in a test can broadcast.
os.environ.update(
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    EPICS_PVA_AUTO_ADDR_LIST="NO",
    EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING="NO",
    OPENBLAS_NUM_THREADS="1",  # its threads spin for a while in each of hundreds of processes
)

# The costliest drivers of the costliest files. An SLCAN has the same axis on CAN as on RS232.
LONG_ONLY = {
    "test_unkind_instrument.py": ("slcan", "sm32", "smc30"),
    "test_unkind_world.py": ("slcan",),
    "test_restarts.py": ("slcan",),
    "test_bounds.py": ("slcan",),
}

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def is_for_the_long_form(item):
    pair = getattr(item, "callspec", None) and item.callspec.params.get("pair")
    return pair in LONG_ONLY.get(item.path.name, ())


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--long"):
        config.hook.pytest_deselected(items=list(filter(is_for_the_long_form, items)))
        items[:] = [item for item in items if not is_for_the_long_form(item)]
    # The conformance cases mostly wait, so they start early, on three workers, beside the rest.
    share = len(items) // int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    waiting = [item for item in items if item.path.name == "test_conformance.py"]
    items[:] = [item for item in items if item not in waiting]
    for worker in (1, 2, 3):
        items[worker * share : worker * share] = waiting[worker - 1 :: 3]


def pytest_collection_finish():
    """Or every full collection of garbage would walk through five thousand tests."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the long form of the fault tests")


@pytest.fixture
def long_form(request):
    return request.config.getoption("--long")


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run an async test on the virtual clock, unless it is marked `realtime`."""
    test = pyfuncitem.obj
    if not inspect.iscoroutinefunction(test):
        return None
    run = clock.run if pyfuncitem.get_closest_marker("realtime") else run_virtual
    run(test(**{name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}))
    return True
