"""What the six motors of a card have in common."""

from dataclasses import dataclass, field

from drivers.errors import Refused
from drivers.smsipc.channel import Channel
from drivers.smsipc.marker import Marker
from drivers.smsipc.protocol import Firmware, Read


@dataclass
class Card:
    origin: int
    marker: Marker = field(default_factory=Marker)
    identified: bool = False  # until then, the next two are those of the manual's card
    firmware: int = Firmware.PRESCALER
    has_prescaler: bool = True

    async def identify(self, channel: Channel) -> None:
        firmware = await channel.value(Read.FIRMWARE)
        has_prescaler = firmware >= Firmware.PRESCALER
        if has_prescaler:
            try:
                await channel.read(Read.PRESCALER)
            except Refused:
                has_prescaler = False
        self.firmware, self.has_prescaler, self.identified = firmware, has_prescaler, True
