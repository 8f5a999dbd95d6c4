"""The Gräbner SLCAN: one DC or brushless servo a board, on RS232 or CAN."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

from drivers.contract import Axis, Controller, Found, Refused, Settings, Value
from drivers.links.can_bus import BusAddress, CanBus, is_can
from drivers.links.link import Links
from drivers.links.serial_line import SerialLine
from drivers.slcan.axis import SlcanAxis
from drivers.slcan.board import Board
from drivers.slcan.parameters import (
    BOARD_REGISTERS,
    LINK_DEFAULTS,
    LINK_PARAMETERS,
    MAX_STANDARD_ID,
    offered,
    require_reachable,
)
from drivers.slcan.transport import LINE, CanTransport, SerialTransport

if TYPE_CHECKING:
    from drivers.sim.device import Device
    from drivers.slcan.commissioning import CanConsole, SerialConsole

CAN_KEYS = ("input_id", "output_id", "extended_ids")


class Slcan(Controller):
    title = "Gräbner SLCAN"
    channels = 1
    axis_type = SlcanAxis
    parameters = offered(LINK_PARAMETERS, BOARD_REGISTERS, over_can=False)

    def __init__(self, settings: Settings, links: Links) -> None:
        super().__init__(settings, links)
        self._over_can = is_can(str(self.settings["url"]))
        self.parameters = offered(LINK_PARAMETERS, BOARD_REGISTERS, self._over_can)
        for name in self.settings:
            require_reachable(BOARD_REGISTERS, name, self._over_can)
        self._transport = _transport(self.settings, links)
        self._board = Board(self._transport)
        self._axis: SlcanAxis | None = None
        self.link = self._transport.link

    @property
    def addresses(self) -> dict[str, str]:
        if not self._over_can:
            return super().addresses
        kind = "extended identifier" if self.settings["extended_ids"] else "identifier"
        return {key: f"{kind} {int(self.settings[key]):#x}" for key in ("input_id", "output_id")}

    def make_axis(self, channel: int, settings: Settings) -> Axis:
        self._axis = SlcanAxis(self._board, settings, self._over_can)
        return self._axis

    async def identify(self) -> str:
        return await self._transport.identify()

    async def connect(self) -> bool:
        kept = await self._board.connect()
        if self._axis:
            await self._axis.connect(kept)
        for name, register in BOARD_REGISTERS.items():
            if name in self.settings:
                await register.write(self._board, self.settings[name])
        return kept

    async def mark(self) -> None:
        await self._board.mark()

    async def release(self) -> None:
        if self._axis:
            await self._axis.release()

    async def read(self, name: str) -> Value:
        require_reachable(BOARD_REGISTERS, name, self._over_can)
        if name == "outputs":  # which the board cannot be asked for
            return self.settings.get(name, 0)
        return await BOARD_REGISTERS[name].read(self._board)

    async def write(self, name: str, value: Value) -> None:
        require_reachable(BOARD_REGISTERS, name, self._over_can)
        register = BOARD_REGISTERS[name]
        if register.cuts_can and self._over_can:
            raise Refused(f"{name}: a change would cut this CAN link; use the board's RS232 port")
        if name != "store" or value:
            await register.write(self._board, value)

    async def console(self, line: str) -> str:
        if self._axis:
            self._axis.forget_rates()
        return await self._console.send(line)

    async def report(self) -> list[tuple[str, str]]:
        return await self._console.report()

    @classmethod
    async def probe(
        cls, settings: Settings, links: Links, progress: Callable[[int, int], None]
    ) -> list[Found]:
        from drivers.slcan.commissioning import probe

        return await probe(settings, links, progress)

    @classmethod
    def simulate(cls, settings: Settings, links: Links) -> "Device":
        from drivers.sim.can_wire import CanWire
        from drivers.sim.wire import Wire
        from drivers.slcan.sim import SimulatedSlcan

        settings = LINK_DEFAULTS | dict(settings)
        url = str(settings["url"])
        if is_can(url):
            device = SimulatedSlcan(
                input_id=int(settings["input_id"]),
                output_id=int(settings["output_id"]),
                extended_ids=bool(settings["extended_ids"]),
                bitrate=BusAddress.parse(url).bitrate,
            )
            CanWire.behind(links, url).attach(device)
        else:
            device = SimulatedSlcan(int(settings["address"]))
            Wire.behind(links, url, LINE).attach(device)
        return device

    @cached_property
    def _console(self) -> "CanConsole | SerialConsole":
        from drivers.slcan.commissioning import CanConsole, SerialConsole

        via = self._transport
        return CanConsole(via) if isinstance(via, CanTransport) else SerialConsole(via)


def _transport(settings: Settings, links: Links) -> CanTransport | SerialTransport:
    url, timeout_s = str(settings["url"]), float(settings["timeout_s"])
    for key in ("address",) if is_can(url) else CAN_KEYS:
        if settings[key] != LINK_DEFAULTS[key]:
            raise Refused(f"{key} has no meaning over {'CAN' if is_can(url) else 'RS232'}")
    if not is_can(url):
        return SerialTransport(SerialLine.on(links, url, LINE), int(settings["address"]), timeout_s)
    input_id, output_id, extended = (int(settings[key]) for key in CAN_KEYS)
    if input_id == output_id:
        raise Refused(f"input_id and output_id are both {input_id:#x}, but must differ")
    if not extended and max(input_id, output_id) > MAX_STANDARD_ID:
        raise Refused(f"an identifier above {MAX_STANDARD_ID:#x} needs extended_ids = true")
    return CanTransport(CanBus.on(links, url), input_id, output_id, bool(extended), timeout_s)
