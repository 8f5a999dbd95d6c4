"""`motorioc console`."""

import asyncio
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress

import click

from drivers.clock import precise_loop
from drivers.contract import Controller, DriverError
from drivers.links.link import Links
from ioc.cli import target
from ioc.cli.logs import start_logging
from ioc.cli.options import trace_option
from ioc.cli.output import fail

CATCH_UP_S = 0.01


@click.command(epilog=target.ARGUMENTS)
@target.type_argument
@target.url_argument
@click.option(
    "--command",
    "-c",
    "commands",
    multiple=True,
    help="Send this and exit; otherwise read standard input.",
)
@target.address_option
@target.set_option
@trace_option
def command(
    kind: str,
    url: str | None,
    commands: Sequence[str],
    address: str | None,
    sets: Sequence[str],
    trace: bool,
) -> None:
    """Send commands by hand, in the manual's terms, and show the replies.

    Nothing is checked against limits: a command that moves a motor moves it.
    """
    start_logging(trace)
    driver, failed = target.driver_called(kind), False
    target.require(driver, "console", "no console")
    with asyncio.Runner(loop_factory=precise_loop) as runner, closing(Links()) as links:
        try:
            controller = driver(target.settings_from(driver, url, address, sets), links)
        except DriverError as error:
            fail(error)
        for line in commands or _typed_lines(f"{kind}> "):
            try:
                print(runner.run(_send(controller, line)), flush=True)
            except DriverError as error:
                print(f"{line}: {error}", file=sys.stderr)
                failed = True
    raise SystemExit(int(failed))


async def _send(controller: Controller, line: str) -> str:
    # Nothing ran at the prompt, and a server may have hung up on us for being idle.
    await asyncio.sleep(CATCH_UP_S)
    await controller.link.back_off()
    return await controller.console(line)


def _typed_lines(prompt: str) -> Iterator[str]:
    with suppress(EOFError, KeyboardInterrupt):
        while True:
            if line := input(prompt if sys.stdin.isatty() else "").strip():
                yield line
