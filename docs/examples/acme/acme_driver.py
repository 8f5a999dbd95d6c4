"""A whole driver for the Acme 4, an invented stepper controller. Its manual is in acme_sim.py."""

import re

from acme_sim import AcmeSimulator

from drivers.clock import now
from drivers.contract import (
    Access,
    Axis,
    AxisStatus,
    Capabilities,
    Controller,
    Parameter,
    PowerLost,
    Profile,
    Refused,
    Settings,
    Value,
)
from drivers.links.link import Links
from drivers.links.serial_line import URL, SerialLine
from drivers.links.serial_ports import LineFormat
from drivers.sim.wire import Wire

LINE = LineFormat(115_200)
TIMEOUT_S = 0.1


class AcmeAxis(Axis):
    parameters = (Parameter("current", int, Access.SETTING, "Current in %", low=0, high=100),)
    capabilities = Capabilities(
        -(10**9), 10**9, min_steps_per_s=1, max_steps_per_s=20_000, retarget=True, ramped_stop=True
    )

    def __init__(self, settings: Settings, acme: "Acme", channel: int) -> None:
        super().__init__(settings)
        self.acme, self.channel = acme, channel

    async def status(self) -> AxisStatus:
        count, moving, high, low, flag = await self.acme.ask("STATUS", self.channel)
        if self.acme.marked and not flag:
            raise PowerLost("its flag is gone, so it has restarted")
        return AxisStatus(count, bool(moving), now(), bool(high), bool(low))

    async def move(self, target: int, profile: Profile) -> None:
        await self.status()  # after a restart, the target would be another place
        await self.acme.ask("MOVE", self.channel, target, profile.steps_per_s, profile.steps_per_s2)

    async def stop(self) -> None:
        await self.acme.ask("STOP", self.channel)

    async def set_position(self, position: int) -> None:
        await self.acme.ask("COUNT", self.channel, position)

    async def read(self, name: str) -> Value:
        return (await self.acme.ask(name.upper(), self.channel))[0]

    async def write(self, name: str, value: Value) -> None:
        await self.acme.ask(name.upper(), self.channel, value)


class Acme(Controller):
    title = "Acme 4"
    channels = 4
    axis_type = AcmeAxis
    parameters = (URL,)
    link: SerialLine

    def __init__(self, settings: Settings, links: Links) -> None:
        super().__init__(settings, links)
        self.link = SerialLine.on(links, str(self.settings["url"]), LINE)
        self.marked, self._tag = False, 0

    def make_axis(self, channel: int, settings: Settings) -> Axis:
        return AcmeAxis(settings, self, channel)

    async def connect(self) -> bool:
        self.marked = False
        await super().connect()  # writes the settings
        return await self.ask("FLAG") == [1]

    async def mark(self) -> None:
        await self.ask("FLAG", 1)
        self.marked = True

    async def ask(self, *words: Value) -> list[int]:
        """Every Acme command is safe to send twice. For one that is not, pass repeatable=False."""
        command = " ".join(map(str, words))

        async def exchange() -> str:
            self._tag = (self._tag + 1) % 1000
            request = f"{self._tag} {command}".encode()
            self.link.discard()
            self.link.write(b"#%s*%02X\r" % (request, sum(request) % 256))
            end = now() + TIMEOUT_S
            while True:  # past late and garbled replies, until `read` raises CommError
                line = await self.link.read(lambda got: got.find(b"\r") + 1 or None, end - now())
                reply = re.search(rb"#(%d ([ -~]*))\*([0-9A-F]{2})\r" % self._tag, line)
                if reply and sum(reply[1]) % 256 == int(reply[3], 16):
                    return reply[2].decode()

        outcome, _, rest = (await self.link.transact(exchange, command)).partition(" ")
        if outcome != "OK":
            raise Refused(f"{command}: {rest}")
        return [int(word) for word in rest.split()]

    @classmethod
    def simulate(cls, settings: Settings, links: Links) -> AcmeSimulator:
        return AcmeSimulator(Wire.behind(links, str(settings["url"]), LINE))
