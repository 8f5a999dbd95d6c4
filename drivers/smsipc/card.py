"""What a card's six motors share, and what the driver finds, borrows and gives back on each."""

from contextlib import suppress

from drivers.errors import CommError, LinkDown, Refused
from drivers.smsipc.channel import MAX_WRITES, Channel
from drivers.smsipc.evidence import Evidence, Notes, Registers, Setup
from drivers.smsipc.marker import Fence, Marker
from drivers.smsipc.protocol import MICROSTEPS, Firmware, Read, Span, Status, Write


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


class Custody:
    """Its notes: `fence`, the card's own limits and those put on; `speeds`, the codes found."""

    def __init__(self, card: Card, number: int) -> None:
        self._card, self.number = card, number
        self.channel, self.fence = card.channels[number], card.fences[number]
        self.notes = card.notes.of_motor(number)
        self.evidence = Evidence(self.notes, card.origin)

    async def read_limits(self) -> Span:
        """Return them with no marker."""
        limits = await self.fence.read()
        for mark, behind in self._card.marker.sight(self.number).items():
            limits = limits.with_side(mark.side, behind)
        return limits

    async def read_microsteps(self) -> int:
        code = await self.channel.value(Read.MICROSTEPS)
        if code >= len(MICROSTEPS):
            raise Refused(f"the card reports the unknown microstep code {code}")
        return MICROSTEPS[code]

    async def write_microsteps(self, microsteps: int) -> None:
        await self.channel.set(Write.MICROSTEPS, MICROSTEPS.index(microsteps), check=True)

    async def survey(self) -> Registers:
        channel = self.channel
        status = await channel.value(Read.STATUS)
        moving = bool(status & Status.MOVING)
        counter, target = [
            (await channel.read(read)).value if moving else await channel.value(read)
            for read in (Read.COUNTER, Read.TARGET)
        ]
        speeds = await channel.value(Read.SPEED), await channel.value(Read.RAMP)
        setup = Setup(*speeds, bool(status & Status.BACKWARD), *await self.read_limits())
        return Registers(counter, target, await self.read_microsteps(), moving, setup)

    async def is_still(self, found: Registers) -> bool:
        """Whether what a restart would change is as it was found."""
        read = self.channel.value
        return found.moving or (found.counter, found.target, found.microsteps) == (
            await read(Read.COUNTER),
            await read(Read.TARGET),
            await self.read_microsteps(),
        )

    def take_limits(self, found: Span, undisturbed: bool) -> None:
        """If no one has been here since, what an earlier process put on is not the card's own."""
        lent = self.notes["fence"] if undisturbed else None
        own = [
            lent[0][side] if lent and lent[1][side] == count else count
            for side, count in enumerate(found)
        ]
        self.fence.own = self.fence.wanted = Span(*own)

    def want(self, own: Span, wanted: Span) -> None:
        self.fence.own, self.fence.wanted = own, wanted
        self.notes["fence"] = None if own == wanted else [own, wanted]

    async def take_speeds(self, found: Setup, undisturbed: bool) -> None:
        if not (undisturbed and self.notes["speeds"]):
            codes = [[Write.SPEED, found.speed], [Write.RAMP, found.ramp]]
            if self._card.has_prescaler:
                codes.append([Write.PRESCALER, await self.channel.value(Read.PRESCALER)])
            self.notes["speeds"] = codes

    async def leave_witness(self) -> tuple[Status, int, int]:
        """Aim a motor at rest at the count it has. Return its status, counter and target.

        That moves nothing even if the write starts the motor, and a stop follows it.
        """
        channel, fence = self.channel, self.fence
        for attempt in range(MAX_WRITES + 1):
            status = Status(await channel.value(Read.STATUS))
            if status & Status.MOVING:
                self.evidence.note_target(target := (await channel.read(Read.TARGET)).value)
                return status, 0, target
            target, counter = await channel.value(Read.TARGET), await channel.value(Read.COUNTER)
            allowed = counter and fence.held.low <= counter <= fence.held.high
            if target or not allowed or attempt == MAX_WRITES:
                break
            await self._card.marker.compare()  # a restart would have changed the count
            with suppress(CommError):
                await channel.write(Write.TARGET, counter, repeatable=False)
            await channel.insist(Write.STOP)
        self.evidence.note_target(target)
        return status, counter, target

    async def give_back_limits(self) -> None:
        """Any that another program has set meanwhile stays."""
        await self.fence.hold(self.fence.own)
        self.want(self.fence.own, self.fence.own)

    async def give_back_speeds(self) -> None:
        """A program that knows no prescaler would run at up to four times its speed."""
        for function, code in self.notes["speeds"] or ():
            if await self.channel.value(Read[Write(function).name]) != code:
                await self.channel.set(Write(function), code)
        self.notes["speeds"] = None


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
