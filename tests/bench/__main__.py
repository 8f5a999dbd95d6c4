"""The benchmark. docs/performance.md has the method and the current figures."""

import argparse
import asyncio
import compileall
import os
import resource

from tests.bench.figures import row
from tests.bench.host import Theft
from tests.ca_env import ca_environment, free_port
from tests.server import ROOT

SECTIONS = ("dead_time", "one_step", "scans", "stops", "crowds", "databases")


async def measure(sections, pv):
    # Only now, since libca reads the environment as it loads.
    import aioca

    from tests.bench import crowds, moves

    known = vars(moves) | vars(crowds)
    print(
        row(
            "figure (a / b is median / p99)",
            "measured",
            "floor",
            "at 100 ms",
            "target",
            "",
            "stolen",
        )
    )
    theft = Theft()
    for section in [moves.other_ioc(pv)] if pv else [known[name]() for name in sections]:
        async for figure in section:
            print(row(*figure.cells, theft.since_last_asked()), flush=True)
        aioca.purge_channel_caches()


def main():
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument("--only", action="append", choices=SECTIONS)
    parser.add_argument("--pv", help="measure this motor of any IOC; it moves by up to 500 steps")
    arguments = parser.parse_args()
    if not arguments.pv:
        os.environ.update(ca_environment(free_port()))
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))  # there are 427 serial lines
    for package in ("ioc", "drivers"):
        compileall.compile_dir(ROOT / package, quiet=1)  # as an installation does
    asyncio.run(measure(arguments.only or SECTIONS, arguments.pv))


main()
