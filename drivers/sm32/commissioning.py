"""Find cards on the bus, send a command by hand, and record what a real card answers."""

import logging
from collections.abc import Awaitable, Callable
from enum import IntEnum

from drivers.contract import CommError, Controller, Found, Refused, Settings
from drivers.links.io_ports import SYSFS, bus_for
from drivers.links.link import Links, Priority, urgency
from drivers.sm32 import protocol
from drivers.sm32.axis import Sm32Axis
from drivers.sm32.card import Card
from drivers.sm32.protocol import KIND, AbsRel, Command, Mode, Power, State

WRITE_ONLY = {Command.GO_HOME, Command.BREAK, Command.RESET}
READ_ONLY = {c for c in Command if Command.VERSION <= c <= Command.AUX_IN} - {Command.ABS_REL}
OF_THE_CARD = (Command.VERSION, Command.ERROR, Command.WATCHDOG, Command.AUX_IN, Command.STORE_CFG)
_CONSTANTS = {
    "mmmove": Mode.VELOCITY,
    "mmpos": Mode.POSITION,
    "mmabs": AbsRel.ABSOLUTE,
    "mmrel": AbsRel.RELATIVE,
    "mpshutdown": Power.SHUTDOWN,
    "mpoff": Power.OFF,
    "mpon": Power.ON,
}

log = logging.getLogger("motorioc")


async def probe(
    driver: type[Controller], settings: Settings, links: Links, progress: Callable[[int, int], None]
) -> list[Found]:
    tree = {"sysfs": settings["sysfs"]} if "sysfs" in settings else {}
    addresses = bus_for(links, str(tree.get("sysfs", SYSFS.default))).find(KIND)
    found, failures = [], []
    progress(0, len(addresses))
    for tried, address in enumerate(addresses, start=1):
        place = tree | {"pci_address": address}
        controller = driver(place, links)
        try:
            with urgency(Priority.COMMAND, attempts=3):
                identity = await controller.identify()
            found.append(Found(place, tuple(range(driver.channels)), identity))
        except CommError as error:
            failures.append(f"the SM32 at {address} cannot be read: {error}")
        finally:
            controller.link.close()
        progress(tried, len(addresses))
    if failures and not found:
        raise CommError("; ".join(failures))
    for failure in failures:
        log.warning("%s", failure)
    return found


async def console(
    line: str, card: Card, axes: list[Sm32Axis], store: Callable[[], Awaitable[None]]
) -> str:
    try:
        channel, command, value = parse_line(line)
    except ValueError as error:
        raise Refused(str(error)) from None
    motor = card.motors[channel]
    if value is None:
        return describe(command, await motor.read(command))
    motor.forget()
    for axis in axes:
        axis.forget_position()
    if command is Command.STORE_CFG and value == protocol.STORE_KEY:
        await store()
    else:
        await motor.write(command, value)
    if command is Command.RESET:
        return f"{command.label} sent"
    shown = Command.STATE if command in (*WRITE_ONLY, Command.GO) else command
    return f"{command.label} sent; {describe(shown, await motor.read(shown))}"


async def report(card: Card) -> list[tuple[str, str]]:
    first = card.motors[0]
    answers = [(command.label, str(await first.read(command))) for command in OF_THE_CARD]
    for motor in card.motors:
        for command in Command:
            if command not in (*WRITE_ONLY, *OF_THE_CARD):
                question = f"{motor.channel + 1} {command.label}"
                answers.append((question, str(await motor.read(command))))
    return answers


def describe(command: Command, value: int) -> str:
    kinds: dict[Command, type[IntEnum]] = {
        Command.STATE: State,
        Command.POS_MODE: Mode,
        Command.ABS_REL: AbsRel,
        Command.POWER: Power,
    }
    words = protocol.name_of(kinds[command], value) if command in kinds else ""
    if command is Command.ERROR:
        words = protocol.describe_errors(value)
    return f"{command.label} = {value}" + (f" ({words})" if words else "")


def parse_line(line: str) -> tuple[int, Command, int | None]:
    """Return the channel, command and value of `[MOTOR] COMMAND [VALUE]`; no value means a read."""
    words = line.lower().split()
    motor = words.pop(0) if words and words[0].isdigit() else "1"
    if motor not in ("1", "2", "3") or not 1 <= len(words) <= 2:
        raise ValueError("type [MOTOR 1..3] COMMAND [VALUE], such as: 2 mcPosition")
    name = "mc" + words[0].removeprefix("mc").removeprefix("sys")
    command = next((c for c in Command if c.label.lower() == name), None)
    if command is None:
        raise ValueError(f"the commands are {', '.join(c.label for c in Command)}")
    channel = int(motor) - 1
    if len(words) == 1:
        if command in WRITE_ONLY and command is not Command.BREAK:
            raise ValueError(f"{command.label} needs a value")
        return channel, command, 0 if command is Command.BREAK else None
    if command in READ_ONLY:
        raise ValueError(f"{command.label} can only be read")
    try:
        value = _CONSTANTS[words[1]] if words[1] in _CONSTANTS else int(words[1])
    except ValueError:
        raise ValueError(f"{words[1]!r} is not a whole number") from None
    protocol.encode_write(channel, command, value)
    return channel, command, int(value)
