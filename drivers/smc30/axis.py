"""The controller's one motor, as the contract sees it."""

from drivers.contract import Axis, AxisStatus, Capabilities, Profile, Refused, Settings, Value
from drivers.smc30 import parameters, protocol
from drivers.smc30.dialogue import Dialogue
from drivers.smc30.motion import Motion
from drivers.smc30.parameters import CURRENTS
from drivers.smc30.protocol import Shape, quantised

STUCK_HINT = "is the stop input ST low, as an unwired one is, or a limit input active?"

_RATES = {
    "start_rate": ("VS", Shape.START_RATE),
    "top_rate": ("VT", Shape.TOP_RATE),
    "ramp": ("VR", Shape.RAMP),
}


class Smc30Axis(Axis):
    parameters = parameters.AXIS

    def __init__(self, dialogue: Dialogue, motion: Motion, model: str, settings: Settings) -> None:
        super().__init__(settings)
        self._dialogue, self._motion, self._model = dialogue, motion, model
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
            self._motion.tracker.require_hearing()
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
