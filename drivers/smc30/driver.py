"""JVL's SMC30B and SMC30C: one stepper, on RS232."""

import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from drivers.contract import (
    Axis,
    AxisStatus,
    Capabilities,
    Controller,
    Found,
    Profile,
    Settings,
    Value,
)
from drivers.errors import CommError, LinkDown, Refused
from drivers.links.link import Links, Priority, urgency
from drivers.links.serial_line import SerialLine
from drivers.links.serial_ports import LineFormat
from drivers.smc30 import parameters, protocol
from drivers.smc30.dialogue import Busy, Dialogue
from drivers.smc30.memory import UNSCALE
from drivers.smc30.motion import Motion
from drivers.smc30.parameters import CURRENTS, OUTPUTS
from drivers.smc30.program_file import read_program
from drivers.smc30.programs import Programs
from drivers.smc30.protocol import Code, Framing, Shape
from drivers.smc30.rates import quantised

if TYPE_CHECKING:
    from drivers.smc30.simulator import Smc30Simulator

PROBE_TIMEOUT_S = 0.06
LONGEST_COMMAND = 100
STUCK_HINT = "is the stop input ST low, as an unwired one is, or a limit input active?"

_RATES = {
    "start_rate": ("VS", Shape.START_RATE),
    "top_rate": ("VT", Shape.TOP_RATE),
    "ramp": ("VR", Shape.RAMP),
}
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


class Smc30Axis(Axis):
    parameters = parameters.AXIS

    def __init__(self, controller: "Smc30", settings: Settings) -> None:
        super().__init__(settings)
        self._dialogue, self._motion = controller.dialogue, controller.motion
        self._model = str(controller.settings["model"])
        self.current_commands()
        self._motion.tracker.home_input = int(self.settings["home_input"])
        self._capabilities = Capabilities(
            protocol.MIN_POSITION,
            protocol.MAX_POSITION,
            protocol.MIN_RATE,
            protocol.MAX_TOP_RATE,
            ramped_stop=not self._dialogue.framing.ends_early("Z"),
            home=True,
            readable_switches=False,
            stuck_hint=STUCK_HINT,
        )

    @property
    def capabilities(self) -> Capabilities:
        return self._capabilities

    def quantise(self, profile: Profile) -> Profile:
        return quantised(profile, self._dialogue.framing)

    async def status(self) -> AxisStatus:
        return await self._motion.status()

    async def status_if_done(self) -> AxisStatus | None:
        status = await self._motion.status(only_for_end=True)
        return None if status.moving else status

    async def move(self, target: int, profile: Profile) -> None:
        await self._motion.move(target, profile)

    async def stop(self) -> None:
        await self._motion.stop()

    async def kill(self) -> None:
        await self._motion.stop(smoothly=False)

    async def doubt_restart(self, status: AxisStatus) -> str:
        if status.position:
            return await super().doubt_restart(status) or "where a restart leaves 0"
        return self._motion.memory.objection

    async def set_position(self, position: int) -> None:
        await self._motion.set_position(position)

    async def home(self, direction: int, profile: Profile) -> None:
        await self._motion.home(direction, profile, int(self.settings["home_clearance"]))

    async def read(self, name: str) -> Value:
        if name in _RATES:
            _require_hearing(self._motion)
            return (await self._dialogue.read(*_RATES[name])).number
        return self.settings[name]  # no command reads a current back

    async def write(self, name: str, value: Value) -> None:
        if name in CURRENTS:
            command = self._current_command(name, int(value))
            async with self._motion.at_rest():
                await self._dialogue.order(command)
        elif name == "kill":
            await self.kill()

    def current_commands(self) -> list[str]:
        return [self._current_command(name, int(self.settings[name])) for name in CURRENTS]

    def _current_command(self, name: str, current_ma: int) -> str:
        limit_ma = protocol.MAX_CURRENT_MA[self._model]
        if current_ma > limit_ma:
            raise Refused(f"{name}: {current_ma} mA is above the {limit_ma} of model {self._model}")
        return f"{CURRENTS[name]}{self._dialogue.framing.nearest(CURRENTS[name], current_ma)}"


class Smc30(Controller):
    title = "JVL SMC30"
    channels = 1
    axis_type = Smc30Axis
    parameters = parameters.CONTROLLER

    def __init__(self, settings: Settings, links: Links) -> None:
        super().__init__(settings, links)
        line_format = LineFormat(int(self.settings["baud"]), data_bits=7, parity="O")
        line = self.link = SerialLine.on(links, str(self.settings["url"]), line_format)
        self._framing = Framing(int(self.settings["address"]), bool(self.settings["checksum"]))
        self.dialogue = Dialogue(line, self._framing, float(self.settings["timeout_s"]))
        self.motion = Motion(self.dialogue, self._setup, lambda: self.memo)
        self._programs = Programs(self.dialogue, self.motion)
        self._axis: Smc30Axis | None = None

    def make_axis(self, channel: int, settings: Settings) -> Axis:
        self._axis = Smc30Axis(self, settings)
        return self._axis

    async def identify(self) -> str:
        await self.dialogue.ask("F", Shape.STATE)  # no command gives a name or a version
        address = self._framing.address
        return f"{self.title} at address {address}" if address else f"{self.title}, point to point"

    async def connect(self) -> bool:
        outputs = [name for name in OUTPUTS if name in self.settings]
        kept = await self.motion.connect([_output(name, self.settings[name]) for name in outputs])
        await self._programs.erase_fragment()
        return kept

    async def mark(self) -> None:
        await self.motion.memory.mark()

    async def read(self, name: str) -> Value:
        dialogue = self.dialogue
        if name == "register_number":
            return self.settings[name]
        if name == "busy":
            return self.motion.tracker.may_be_silent or await dialogue.state() is Code.BUSY
        _require_hearing(self.motion)
        kind, _, number = name.partition("_")
        if kind in ("input", "output"):
            bits_in = protocol.user_inputs_in if kind == "input" else protocol.user_outputs_in
            return bits_in((await dialogue.read("V2", Shape.USER_IO)).text)[int(number) - 1]
        if kind == "level":
            levels = protocol.levels_in((await dialogue.read("VA", Shape.LEVELS)).text)
            return levels[int(number) - 1]
        if kind == "analog":
            return protocol.volts_in((await dialogue.sample(f"VA{number}")).text)
        if name == "temperature":
            return protocol.number_in((await dialogue.sample("TP")).text)
        return await self._programs.read_register(int(self.settings["register_number"]))

    async def write(self, name: str, value: Value) -> None:
        programs = self._programs
        if name in OUTPUTS:
            _require_hearing(self.motion)
            await self.dialogue.order(_output(name, value))
        elif name == "register_value":
            await programs.write_register(int(self.settings["register_number"]), int(value))
        elif name != "register_number":
            actions: dict[str, Callable[[], Awaitable[object]]] = {
                "clear_registers": programs.clear_registers,
                "store_registers": programs.store_registers,
                "recall_registers": programs.recall_registers,
                "upload_program": self._upload,
                "run_program": lambda: programs.run(
                    self._currents(), sets_currents=bool(self.settings["program_sets_currents"])
                ),
                "stop_program": self.motion.stop,
                "store_program": programs.store,
                "recall_program": programs.recall,
            }
            await actions[name]()

    async def console(self, line: str) -> str:
        command = line.strip()
        verb, _, file = command.partition(" ")
        if verb == "upload":
            return f"uploaded {await self._upload(file.strip())} commands"
        if not re.fullmatch(rf"[ -~]{{1,{LONGEST_COMMAND}}}", command):
            raise Refused(
                "type one command with no address or checksum, such as V1, or upload FILE"
            )
        if not _READS.fullmatch(command):
            await self.motion.by_hand()
        if command in _CHANGES_PROGRAMS:
            self.motion.ledger.forget_programs()
        data = await self.dialogue.raw(command)
        with suppress(CommError):
            if reply := self._framing.decode(data):
                return protocol.describe(reply)
        return f"not one valid reply: {data!r}"

    async def report(self) -> list[tuple[str, str]]:
        await self.identify()
        answers = []
        for command, meaning in _UNCONFIRMED_READS.items():
            try:
                answer = repr(await self.dialogue.raw(command))
            except CommError as error:
                answer = str(error)
            answers.append((f"{command} ({meaning})", answer))
        return answers

    @classmethod
    async def probe(
        cls, settings: Settings, links: Links, progress: Callable[[int, int], None]
    ) -> list[Found]:
        found, places = [], len(protocol.ADDRESSES)
        for address in protocol.ADDRESSES:
            if answered := await cls._knock({**settings, "address": address}, links):
                found.append(answered)
                if address == 0:  # it takes every request for its own, so it is alone on the line
                    progress(places, places)
                    break
            progress(address + 1, places)
        return found

    @classmethod
    def simulate(cls, settings: Settings, links: Links) -> "Smc30Simulator":
        from drivers.sim.wire import Wire
        from drivers.smc30.simulator import Readings, Smc30Simulator

        twin = cls(settings, Links())
        # Not the reading that the manual favours, but the one in which a move can be watched.
        readings = Readings(answers_while_busy="queries")
        framing, model = twin._framing, str(twin.settings["model"])
        device = Smc30Simulator(framing.address, framing.checksum, model, readings)
        Wire.behind(links, str(twin.settings["url"]), twin.dialogue.line.format).attach(device)
        return device

    @classmethod
    async def _knock(cls, settings: Settings, links: Links) -> Found | None:
        """With the checksum set wrongly, the request gets an error that does not decode."""
        for checksum in (True, False):
            trial = {**settings, "checksum": checksum}
            controller = cls({"timeout_s": PROBE_TIMEOUT_S, **trial}, links)
            try:
                with urgency(Priority.COMMAND, attempts=2):
                    identity = await controller.identify()
                    await controller.dialogue.state()  # in case that was a neighbour's late reply
            except LinkDown:
                raise
            except (CommError, Refused):
                continue
            return Found({"baud": controller.settings["baud"], **trial}, (0,), identity)
        return None

    def _setup(self) -> list[str]:
        return [UNSCALE, *self._currents()]

    def _currents(self) -> list[str]:
        return self._axis.current_commands() if self._axis else []

    async def _upload(self, file: str = "") -> int:
        file = file or str(self.settings.get("program_file", ""))
        if not file:
            raise Refused("there is no program_file in the configuration")
        currents = self._currents()
        program = read_program(Path(file), self._framing, str(self.settings["model"]), currents)
        await self._programs.upload(program, currents)
        return len(program)


def _require_hearing(motion: Motion) -> None:
    if motion.tracker.may_be_silent:
        raise Busy("the controller is busy, and has not been heard to answer while it is")


def _output(name: str, on: Value) -> str:
    return f"{'A' if on else 'C'}{OUTPUTS[name]}"
