"""What the six motors of a card have in common."""

from drivers.errors import CommError, LinkDown, Refused
from drivers.smsipc.channel import Channel
from drivers.smsipc.fence import Fence
from drivers.smsipc.marker import Marker
from drivers.smsipc.notes import Notes
from drivers.smsipc.protocol import Firmware, Read


class Card:
    def __init__(self, origin: int, channels: list[Channel], notes: Notes) -> None:
        self.origin, self.channels, self.notes = origin, channels, notes
        self.fences = [Fence(channel) for channel in channels]
        self.marker = Marker(self.fences, notes)
        self.identified = False  # until then, the next two are those of the manual's card
        self.firmware: int = Firmware.PRESCALER
        self.has_prescaler = True
        self.prescalers: dict[Channel, int] = {}  # what each motor is known to have
        self.shares_prescaler: bool | None = None  # known once two motors have been given different

    async def identify(self, channel: Channel) -> None:
        firmware = await channel.value(Read.FIRMWARE)
        has_prescaler = firmware >= Firmware.PRESCALER and await _answers_prescaler(channel)
        self.firmware, self.has_prescaler, self.identified = firmware, has_prescaler, True

    async def note_prescaler(self, channel: Channel, code: int) -> None:
        """The manual does not say whether writing one motor's changes those of the others."""
        others = [other for other, known in self.prescalers.items() if known != code]
        if others and self.shares_prescaler is None:
            self.shares_prescaler = await others[0].value(Read.PRESCALER) == code
        if self.shares_prescaler:
            self.prescalers.clear()
        self.prescalers[channel] = code


async def _answers_prescaler(channel: Channel) -> bool:
    """A card that lacks the function refuses it, or says nothing though it answers others."""
    for _ in range(3):
        try:
            await channel.read(Read.PRESCALER)
        except Refused:
            break
        except LinkDown:
            raise
        except CommError:
            await channel.read(Read.FIRMWARE)
        else:
            return True
    return False
