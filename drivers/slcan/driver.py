"""The Gräbner SLCAN: one DC or brushless servo a board, on RS232 or CAN."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from drivers.contract import Axis, Controller, Found, Refused, Settings, Value
from drivers.links.can_bus import BusAddress, CanBus, is_can
from drivers.links.link import Links
from drivers.links.serial_line import SerialLine
from drivers.slcan import probe
from drivers.slcan.axis import SlcanAxis
from drivers.slcan.board import Board
from drivers.slcan.can_transport import CanTransport
from drivers.slcan.parameters import (
    BOARD_REGISTERS,
    LINK_PARAMETERS,
    MAX_STANDARD_ID,
    offered,
    require_reachable,
)
from drivers.slcan.serial_transport import LINE, SerialTransport
from drivers.slcan.transport import Transport

if TYPE_CHECKING:
    from drivers.sim.device import Device

LINK_DEFAULTS = {p.name: p.default for p in LINK_PARAMETERS if p.default is not None}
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
        self._board = Board(_transport(self.settings, links))
        self._axis: SlcanAxis | None = None
        self.link = self._board.transport.link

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
        return await self._board.transport.identify()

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
        return await self._board.transport.console(line)

    async def report(self) -> list[tuple[str, str]]:
        return await self._board.transport.report()

    @classmethod
    async def probe(
        cls, settings: Settings, links: Links, progress: Callable[[int, int], None]
    ) -> list[Found]:
        url, given = str(settings["url"]), LINK_DEFAULTS | dict(settings)
        timeout_s, first_id = float(given["timeout_s"]), int(given["input_id"])
        if is_can(url):
            found = await probe.on_bus(CanBus.on(links, url), first_id, timeout_s, progress)
        else:
            found = await probe.on_line(SerialLine.on(links, url, LINE), timeout_s, progress)
        link_keys = {key: settings[key] for key in ("url", "timeout_s") if key in settings}
        return [Found({**link_keys, **place}, (0,), identity) for place, identity in found]

    @classmethod
    def simulate(cls, settings: Settings, links: Links) -> "Device":
        from drivers.sim.can_wire import CanWire
        from drivers.sim.wire import Wire
        from drivers.slcan.simulator import SimulatedSlcan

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


def _transport(settings: Settings, links: Links) -> Transport:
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
