"""Serve a beamline until a signal comes: what `run` and `demo` share."""

import asyncio
import gc
import logging
import shlex
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from drivers import clock
from ioc.ca import PvLinks, Server
from ioc.channels.door import Door
from ioc.channels.errors import ServerError
from ioc.channels.text import printable
from ioc.cli.logs import Terminal, start_logging
from ioc.cli.output import fail
from ioc.config.model import Beamline
from ioc.config.problems import ConfigError
from ioc.motor.motor import READ_ALARM_S
from ioc.motor.values import Values
from ioc.pva import new_server
from ioc.pvs.names import serve_all, settle
from ioc.pvs.user.leftovers import exit_despite_leftovers
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from ioc.state.location import open_store
from ioc.state.store import Store, StoreError

if TYPE_CHECKING:
    from ioc.pva.server import Server as PvaServer

FIRST_CONTACT_S = 8.0  # reached only while controllers are answering; one that is not fails sooner
LISTED_AT_MOST = 40

log = logging.getLogger("motorioc")


def serve(
    config: Beamline,
    state: Path,
    *,
    simulate: bool,
    trace: bool,
    pva: bool = False,
    loopback_only: bool = False,
) -> None:
    terminal = Terminal()
    start_logging(trace, terminal)
    if any(axis.controller is None for axis in config.axes):
        fail(f"{config.source} names no controllers: load it from a TOML file that does")
    # A round of polls makes thousands of short-lived objects, none of which needs collecting.
    gc.set_threshold(20_000)
    try:
        with closing(open_store(state, simulate)) as store, ThreadPoolExecutor(1) as disk:
            server = Server(
                Door(config.writers, config.put_log, config.access_rules),
                loopback_only=loopback_only,
            )
            second = None
            if pva or config.pva:
                second = new_server(server.door, loopback_only=loopback_only)
            terminal.print(_origin(store), sys.stdout)
            clock.run(_serve(config, Keeper(store, disk), server, second, terminal, simulate))
    except (ConfigError, StoreError, ServerError) as error:
        fail(error)


async def _serve(
    config: Beamline,
    keeper: Keeper,
    server: Server,
    pva: "PvaServer | None",
    terminal: Terminal,
    simulate: bool,
) -> None:
    links = PvLinks(server)
    served = serve_all(config, keeper, server.door, links, simulate, strict=False)
    beamline = served.beamline
    for notice in settle(config, server.door, served.clashes).notices[len(config.notices) :]:
        terminal.print(notice, sys.stderr)
    ending = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            asyncio.get_running_loop().add_signal_handler(number, ending.set)
    beamline.start()
    try:
        # Otherwise the first clients would find every axis in alarm for a moment.
        await beamline.first_contact(FIRST_CONTACT_S)
        if server.door.guard:
            server.door.guard.connect(links.watch)
        await server.start()
        if pva:
            await pva.start()
        beamline.connect_links(links)
        served.groups.start()
        terminal.print(_summary(beamline, server, pva), sys.stdout)
        await ending.wait()
        log.info("Stopping all axes, and shutting down")
    finally:
        interrupts = not all(axis.motor.values.done for axis in beamline.records.values())
        await beamline.shut_down()
        if interrupts and server.door.clients:
            await asyncio.sleep(READ_ALARM_S)  # ophyd reads on after DMOV, and hangs if it cannot
        await served.groups.shut_down()
        await links.close()
        if pva:
            await pva.close()
        await server.close()
        await server.door.close()
    if config.groups:
        exit_despite_leftovers()


def _origin(store: Store) -> str:
    """A moved or renamed configuration gets a new store, and would lose its calibration unseen."""
    empty = "" if store.state else " (empty: offsets and limits are those of the configuration)"
    return f"Saved state: {store.path.absolute()}{empty}"


def _summary(beamline: LiveBeamline, server: Server, pva: "PvaServer | None") -> str:
    lines = _table(
        "Controllers (simulated)" if beamline.simulated else "Controllers",
        [
            (name, c.config.kind, c.controller.link.name, c.supervisor.message or "connected")
            for name, c in beamline.controllers.items()
        ],
    )
    motors = [record.motor for record in beamline.records.values()]
    drives = {a.name: f"{a.config.controller} {a.config.channel}" for a in beamline.axes.values()}
    drives |= {a.name: i.config.kind for i in beamline.instruments.values() for a in i.axes}
    lines += _table(
        "Axes",
        [
            (m.name, drives.get(m.name, "soft"), m.values.show(m.values.readback), m.message)
            for m in motors
        ],
    )
    lines += _table(
        "Positioners",
        [
            (f"{beamline.config.prefix}{name}:SELECT", " | ".join(p.places), p.position, p.alarm[2])
            for name, instrument in beamline.instruments.items()
            if (p := instrument.positioner)
        ],
    )
    if beamline.remotes:
        warning = " (not simulated: they really move)" * beamline.simulated
        lines.append(f"Motors of other IOCs: {len(beamline.remotes)}{warning}")
    if motors:
        lines += ["To move one:", f"  {_example(motors[0].values, server)}"]
    if pva:
        where = f"{', '.join(pva.interfaces)}, port {pva.port}"
        lines.append(f"pvAccess on {where}; searches on UDP port {pva.udp_port} of every interface")
    where = f"{', '.join(server.interfaces)}, port {server.port}"
    count = "1 axis" if len(motors) == 1 else f"{len(motors)} axes"
    return "\n".join([*lines, f"Serving {count} on {where}"])


def _table(title: str, rows: list[tuple[str, str, str, str]]) -> list[str]:
    if not rows:
        return []
    shown = [tuple(map(printable, row)) for row in rows[:LISTED_AT_MOST]]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = [f"  {'  '.join(map(str.ljust, row, widths))}".rstrip() for row in shown]
    return [title, *lines] + [f"  and {len(rows) - len(shown)} more"] * (len(rows) > len(shown))


def _example(values: Values, server: Server) -> str:
    distance = values.tweak or 100 * abs(values.step_size)
    host = server.interfaces[0].replace("0.0.0.0", "127.0.0.1")
    tool = Path(sys.executable).with_name("caproto-put")
    return (
        f"EPICS_CA_AUTO_ADDR_LIST=NO EPICS_CA_ADDR_LIST={host}:{server.udp_port} "
        f"{shlex.quote(str(tool)) if tool.exists() else tool.name} --no-repeater "
        f"'{values.name}.RLV' {abs(distance):g}"
    )
