"""The benchmark. docs/performance.md has the method and the current figures."""

import argparse
import asyncio
import compileall
import os
import resource
from contextlib import nullcontext

from tests.bench.figures import HEADINGS, row
from tests.bench.host import Theft
from tests.bench.iocs import client_environment
from tests.network import own_network
from tests.server import ROOT

SECTIONS = (
    *("dead_time", "one_step", "scans", "stops", "virtual_axis", "rules", "pv_access"),
    *("crowds", "databases"),
)


async def measure(sections, other):
    # Only now, since libca reads the environment as it loads.
    from tests.bench import crowds, layers, moves, race, scans

    known = vars(moves) | vars(layers) | vars(crowds) | vars(scans) | vars(race)
    print(row(*HEADINGS), row(*["---"] * len(HEADINGS)), sep="\n")
    theft = Theft()
    for name in ("one_step", "scans") if other else sections:
        async for figure in known[name](*[other] * bool(other)):
            print(row(*figure.cells, theft.since_last_asked()), flush=True)


def main():
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument("--only", action="append", choices=(*SECTIONS, "race"))
    parser.add_argument("--pv", help="a motor of any IOC, as the baseline; it moves by 15 steps")
    arguments = parser.parse_args()
    os.environ.update(client_environment(keep_own=bool(arguments.pv)))
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))  # there are 427 serial lines
    for package in ("ioc", "drivers"):
        compileall.compile_dir(ROOT / package, quiet=1)  # as an installation does
    with nullcontext() if arguments.pv else own_network():
        asyncio.run(measure(arguments.only or SECTIONS, arguments.pv))


main()
