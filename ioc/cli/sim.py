"""`motorioc sim`."""

import asyncio
import signal
from collections.abc import Sequence

import click

from drivers import clock
from drivers.contract import Controller, Refused, Settings
from drivers.links.link import Links
from drivers.sim import bridge
from drivers.sim.wire import SerialDevice
from ioc.cli import target
from ioc.cli.output import fail


@click.command()
@target.type_argument
@click.option("--pty", is_flag=True, help="Serve on a new pseudo-terminal.")
@click.option("--listen", metavar="HOST:PORT", help="Serve as a terminal server; port 0 picks one.")
@target.address_option
@target.set_option
def command(
    kind: str, pty: bool, listen: str | None, address: str | None, sets: Sequence[str]
) -> None:
    """Simulate one serial controller, for any program to talk to.

    SIGUSR1 cycles its power, and SIGUSR2 prints where its stages really are.
    """
    driver = target.driver_called(kind)
    target.require(driver, "simulate", "no simulator")
    if not any(parameter.name == "url" for parameter in driver.parameters):
        fail(f"{driver.title} is not on a serial line; simulate it with `motorioc run --sim`")
    if pty == bool(listen):
        fail("Give either --pty or --listen HOST:PORT")
    host, _, port = (listen or "").rpartition(":")
    if listen and not (host and port.isdecimal() and int(port) < 2**16):
        fail(f"--listen {listen}: write HOST:PORT, such as 127.0.0.1:4001")
    settings = target.settings_from(driver, "/simulated", address, sets)
    try:
        clock.run(_simulate(kind, driver, settings, (host, int(port)) if listen else None))
    except Refused as error:
        fail(error)
    except OSError as error:
        fail(f"cannot serve on {listen or 'a pty'}: {error.strerror}")


async def _simulate(
    kind: str, driver: type[Controller], settings: Settings, listen: tuple[str, int] | None
) -> None:
    links, ending, loop = Links(), asyncio.Event(), asyncio.get_running_loop()
    device = driver.simulate(settings, links)
    if not isinstance(device, SerialDevice):
        raise Refused(f"{driver.title} has no serial simulator")
    address = driver(settings, links).settings.get("address")
    url = await (bridge.on_tcp(device.wire, *listen) if listen else bridge.on_pty(device.wire))

    def print_positions() -> None:
        positions = " ".join(str(stage.position) for stage in device.stages)
        print(f"Stages at {positions}", flush=True)  # in one piece, for a program that reads it

    loop.add_signal_handler(signal.SIGINT, ending.set)
    loop.add_signal_handler(signal.SIGTERM, ending.set)
    loop.add_signal_handler(signal.SIGUSR1, device.power_cycle)
    loop.add_signal_handler(signal.SIGUSR2, print_positions)
    print(f"Simulated {kind}, {len(device.stages)} axes, {device.wire.format}, on {url}")
    print(f'[controllers.{kind}]\ntype = "{kind}"\nurl = "{url}"')
    print(*([] if address is None else [f"address = {address}"]), "Ready", sep="\n", flush=True)
    await ending.wait()
