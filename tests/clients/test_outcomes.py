"""What real clients make of each way in which a request can fail to arrive."""

import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.ca_client import client_of
from tests.clients.bench import PREFIX, PROTOCOLS, Bench, cases_of, configuration, mover
from tests.clients.causes import CAUSES, LAST
from tests.network import own_network
from tests.server import PATIENCE_S, serve

ALL = CAUSES | LAST
AT_ONCE = 14  # causes; with all of them, the IOC and its simulators would fill a slow core
CASES = [case for each in PROTOCOLS for item in ALL.items() for case in cases_of(each, *item)]


def play_all(protocol, folder):
    """Each cause's future, with what was seen of its cases. They are played side by side."""
    futures, movers, config = {}, {}, folder / "beamline.toml"
    config.write_text(configuration(protocol, ALL))
    with ExitStack() as stack:
        if protocol == "pva":
            stack.enter_context(own_network())
        ioc = stack.enter_context(serve("run", config, "--sim", *PROTOCOLS[protocol].flags))
        operator = stack.enter_context(client_of(ioc))
        # On a slow machine, the IOC serves before so many cards have been connected.
        for rack in tomllib.loads(config.read_text())["controllers"]:
            operator.until(f"{PREFIX}{rack}:Connected", 1)
        for library in PROTOCOLS[protocol].libraries:
            axes = [c.axis for c in CASES if (c.protocol, c.library) == (protocol, library)]
            movers[library] = stack.enter_context(mover(ioc, library, protocol, axes))
        for each in movers.values():
            each.report_on("client").result(2 * PATIENCE_S)
        for causes, at_once in ((CAUSES, AT_ONCE), (LAST, 1)):
            with ThreadPoolExecutor(at_once) as pool:
                for name, cause in causes.items():
                    bench = Bench(protocol, name, cause, ioc, operator, movers)
                    futures[name] = pool.submit(bench.play)
        assert "Traceback" not in ioc.output
    return futures


@pytest.mark.timeout(600)
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_client_learns_the_outcome(protocol, tmp_path, subtests):
    """One test for all cases, or each worker that got one of them would play them all."""
    futures = play_all(protocol, tmp_path)
    for case in (case for case in CASES if case.protocol == protocol):
        with subtests.test(case.name):
            judge(case, futures[case.cause].result()[case])


def judge(case, seen):
    cause = ALL[case.cause]
    alarmed = cause.alarms == "always" or (cause.alarms == "strict" and case.strict)
    if case.library == "pyepics":  # it looks at no alarm
        assert seen.outcome == "completed"
    else:
        fails = alarmed or (cause.on_switch and case.library == "ophyd")
        fails |= cause.put_fails and case.protocol == "pva"
        assert seen.outcome == ("failed" if fails else "succeeded")
    if cause.message is not None:
        assert cause.message in seen.message if cause.message else not seen.message, seen
        assert seen.severity is None or bool(seen.severity) == alarmed
    if cause.ends_at is not None:
        assert seen.position == pytest.approx(cause.ends_at)
