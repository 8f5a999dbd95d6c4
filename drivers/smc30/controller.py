"""JVL's SMC30B and SMC30C: one stepper, on RS232."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING

from drivers.contract import Axis, Controller, Found, Refused, Settings, Value
from drivers.links.link import Links
from drivers.links.serial_line import SerialLine
from drivers.links.serial_ports import LineFormat
from drivers.smc30 import parameters, protocol
from drivers.smc30.axis import Smc30Axis
from drivers.smc30.dialogue import Dialogue
from drivers.smc30.memory import UNSCALE
from drivers.smc30.motion import Motion
from drivers.smc30.parameters import OUTPUTS
from drivers.smc30.program_file import read_program
from drivers.smc30.programs import Programs
from drivers.smc30.protocol import Code, Framing, Shape

if TYPE_CHECKING:
    from drivers.smc30.sim import Smc30Simulator


class Smc30(Controller):
    title = "JVL SMC30"
    channels = 1
    axis_type = Smc30Axis
    parameters = parameters.CONTROLLER

    def __init__(self, settings: Settings, links: Links) -> None:
        super().__init__(settings, links)
        line_format = LineFormat(int(self.settings["baud"]), data_bits=7, parity="O")
        line = self.link = SerialLine.on(links, str(self.settings["url"]), line_format)
        framing = Framing(int(self.settings["address"]), bool(self.settings["checksum"]))
        self.dialogue = Dialogue(line, framing, float(self.settings["timeout_s"]))
        self.motion = Motion(self.dialogue, lambda: [UNSCALE, *self._currents()], lambda: self.memo)
        self._programs = Programs(self.dialogue, self.motion)
        self._axis: Smc30Axis | None = None

    def make_axis(self, channel: int, settings: Settings) -> Axis:
        self._axis = Smc30Axis(self.dialogue, self.motion, str(self.settings["model"]), settings)
        return self._axis

    async def identify(self) -> str:
        await self.dialogue.ask("F", Shape.STATE)  # no command gives a name or a version
        address = self.dialogue.framing.address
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
        self.motion.tracker.require_hearing()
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
            self.motion.tracker.require_hearing()
            await self.dialogue.order(_output(name, value))
        elif name == "register_value":
            await programs.write_register(int(self.settings["register_number"]), int(value))
        elif name != "register_number":
            actions: dict[str, Callable[[], Awaitable[object]]] = {
                "clear_registers": programs.clear_registers,
                "store_registers": programs.store_registers,
                "recall_registers": programs.recall_registers,
                "upload_program": self.upload,
                "run_program": lambda: programs.run(
                    self._currents(), sets_currents=bool(self.settings["program_sets_currents"])
                ),
                "stop_program": self.motion.stop,
                "store_program": programs.store,
                "recall_program": programs.recall,
            }
            await actions[name]()

    async def upload(self, file: str = "") -> int:
        file = file or str(self.settings.get("program_file", ""))
        if not file:
            raise Refused("there is no program_file in the configuration")
        currents, model = self._currents(), str(self.settings["model"])
        program = read_program(Path(file), self.dialogue.framing, model, currents)
        await self._programs.upload(program, currents)
        return len(program)

    async def console(self, line: str) -> str:
        from drivers.smc30.commissioning import console

        return await console(self, line)

    async def report(self) -> list[tuple[str, str]]:
        from drivers.smc30.commissioning import report

        return await report(self)

    @classmethod
    async def probe(
        cls, settings: Settings, links: Links, progress: Callable[[int, int], None]
    ) -> list[Found]:
        from drivers.smc30.commissioning import probe

        return await probe(settings, links, progress)

    @classmethod
    def simulate(cls, settings: Settings, links: Links) -> "Smc30Simulator":
        from drivers.sim.wire import Wire
        from drivers.smc30.sim import Readings, Smc30Simulator

        twin = cls(settings, Links())
        # Not the reading that the manual favours, but the one in which a move can be watched.
        readings = Readings(answers_while_busy="queries")
        framing, model = twin.dialogue.framing, str(twin.settings["model"])
        device = Smc30Simulator(framing.address, framing.checksum, model, readings)
        Wire.behind(links, str(twin.settings["url"]), twin.dialogue.line.format).attach(device)
        return device

    def _currents(self) -> list[str]:
        return self._axis.current_commands() if self._axis else []


def _output(name: str, on: Value) -> str:
    return f"{'A' if on else 'C'}{OUTPUTS[name]}"
