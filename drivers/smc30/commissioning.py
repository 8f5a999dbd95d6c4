"""Find controllers on a line, type to one, and record its raw answers."""

import re
from collections.abc import Callable
from contextlib import suppress

from drivers.contract import CommError, Found, Refused, Settings
from drivers.errors import unless_silent
from drivers.links.link import Links, Priority, urgency
from drivers.smc30 import protocol
from drivers.smc30.controller import Smc30

PROBE_TIMEOUT_S = 0.06
LONGEST_COMMAND = 100
_READS = re.compile(r"F|TP|V.*")
_CHANGES_PROGRAMS = ("PO", "PE", "X", "M")
_UNCONFIRMED_READS = {
    "F": "state",
    "V1": "position",
    "V2": "user inputs and outputs; input 3 should be low only on the home sensor",
    "VS": "start rate",
    "VT": "top rate",
    "VR": "ramp",
    "TP": "temperature",
    "VA": "levels of the analogue inputs",
    "VA1": "analogue input 1",
    "VR1": "register 1",
}


async def console(controller: Smc30, line: str) -> str:
    command = line.strip()
    verb, _, file = command.partition(" ")
    if verb == "upload":
        return f"uploaded {await controller.upload(file.strip())} commands"
    if not re.fullmatch(rf"[ -~]{{1,{LONGEST_COMMAND}}}", command):
        raise Refused("type one command with no address or checksum, such as V1, or upload FILE")
    if not _READS.fullmatch(command):
        await controller.motion.by_hand()
    if command in _CHANGES_PROGRAMS:
        controller.motion.ledger.forget_programs()
    data = await controller.dialogue.raw(command)
    with suppress(CommError):
        if reply := controller.dialogue.framing.decode(data):
            return protocol.describe(reply)
    return f"not one valid reply: {data!r}"


async def report(controller: Smc30) -> list[tuple[str, str]]:
    await controller.identify()
    answers = []
    for command, meaning in _UNCONFIRMED_READS.items():
        try:
            answer = repr(await controller.dialogue.raw(command))
        except CommError as error:
            answer = str(error)
        answers.append((f"{command} ({meaning})", answer))
    return answers


async def probe(
    settings: Settings, links: Links, progress: Callable[[int, int], None]
) -> list[Found]:
    found, places = [], len(protocol.ADDRESSES)
    for address in protocol.ADDRESSES:
        if answered := await _knock({**settings, "address": address}, links):
            found.append(answered)
            if address == 0:  # it takes every request for its own, so it is alone on the line
                progress(places, places)
                break
        progress(address + 1, places)
    return found


async def _knock(settings: Settings, links: Links) -> Found | None:
    """With the checksum set wrongly, the request gets an error that does not decode."""
    for checksum in (True, False):
        trial = {**settings, "checksum": checksum}
        controller = Smc30({"timeout_s": PROBE_TIMEOUT_S, **trial}, links)
        with unless_silent(), suppress(Refused), urgency(Priority.COMMAND, attempts=2):
            identity = await controller.identify()
            await controller.dialogue.state()  # in case that was a neighbour's late reply
            return Found({"baud": controller.settings["baud"], **trial}, (0,), identity)
    return None
