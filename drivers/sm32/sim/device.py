"""A simulated SM32: its 32 ports and their handshake, and the commands of the card as a whole."""

import asyncio
import random
from dataclasses import dataclass

from drivers.clock import now
from drivers.links.io_ports import CardKind, Ports, bus_name
from drivers.links.link import Links
from drivers.sim.device import Device
from drivers.sm32.sim.motor import Mc, Readings, SimMotor

HANDSHAKE_S = (0.001, 0.002)
ME_SUPPLY, ME_WATCHDOG = 0x10, 0x40
# What the other program of `Faults.loss_rate` asks for. Any of them could pass for a position.
FOREIGN_READS = (Mc.State, Mc.Position, Mc.Switches, Mc.Phase, Mc.Version)


@dataclass
class _Mailbox:
    """One motor's eight ports. A handshake is pending while it has a time at which it is due."""

    to_card: bytes = bytes(4)
    to_host: bytes = bytes(4)
    write_command: int = 0
    read_port: int = 0
    read_command: int = 0  # the one that the card is working on
    write_due: float | None = None
    read_due: float | None = None


class Sm32Simulator(Device):
    """To the host, this is `Ports`.

    `loss_rate` drops handshakes, or lets another program overwrite their command. `late_rate`
    delays them. Ports cannot duplicate an answer.
    """

    def __init__(
        self, readings: Readings | None = None, boot_s: float = 0.5, store_s: float = 0.1
    ) -> None:
        super().__init__(3, boot_s)
        self.readings = readings or Readings()
        self.motors = [SimMotor(stage, self.readings, self.latch) for stage in self.stages]
        self.store_s = store_s
        self.aux_inputs = 0b111
        self.overcurrent = 0  # the passing error bits
        self.stores = 0
        self.handshakes = 0
        self._supply_shorted = False
        self._timing = random.Random(32)
        self._watchdog: asyncio.TimerHandle | None = None
        self.power_on()

    def power_on(self) -> None:
        self._mailboxes = [_Mailbox() for _ in self.motors]
        self._errors = self._watchdog_ms = self._store_result = 0
        self._heard_at = 0.0
        for motor in self.motors:
            motor.power_on()
        self.short_supply(self._supply_shorted)

    def short_supply(self, shorted: bool = True) -> None:
        """Press or release the emergency stop."""
        self._supply_shorted = shorted
        if shorted:
            self.latch(ME_SUPPLY)

    def pull_supply(self, pulled: bool = True) -> None:
        """Pull the 12 V plug, or put it back."""
        if pulled and self.readings.counts_without_supply:
            self._errors |= ME_SUPPLY
            for motor in self.motors:
                motor.lose_supply()
        else:
            self.short_supply(pulled)
            for motor in self.motors:
                motor.supplied = True

    def latch(self, error: int) -> None:
        self._errors |= error
        for motor in self.motors:
            motor.halt_for_error()

    def read(self, offset: int, size: int = 1) -> int:
        if self.faults.unplugged:
            return (1 << 8 * size) - 1
        if size > 1:
            return self.read(offset) | self.read(offset + 1, size - 1) << 8
        channel, port = divmod(offset, 8)
        if channel == 3:
            return b"\0\0\0\x0023MS"[port]
        if port == 0:
            self._serve(channel)
            box = self._mailboxes[channel]
            return (box.write_due is not None) | (box.read_due is not None) << 1
        box = self._mailboxes[channel]
        return box.to_host[port - 4] if port >= 4 else box.read_port * (port == 3)

    def write(self, offset: int, byte: int) -> None:
        channel, port = divmod(offset, 8)
        if self.faults.unplugged or channel == 3:
            return
        box = self._mailboxes[channel]
        if port >= 4:
            box.to_card = box.to_card[: port - 4] + bytes([byte]) + box.to_card[port - 3 :]
        elif port == 2:
            self._post(channel, byte)
        elif port == 3:
            self._request(channel, byte)

    def close(self) -> None:
        """The card does not notice."""

    def _post(self, channel: int, command: int) -> None:
        box, faults = self._mailboxes[channel], self.faults
        if faults.strikes(faults.loss_rate):
            if faults.strikes(0.5):
                return
            command = 0
        box.write_command, box.write_due = command, self._due(now())
        asyncio.get_running_loop().call_at(box.write_due, self._serve, channel)

    def _request(self, channel: int, command: int) -> None:
        self._serve(channel)
        box, faults = self._mailboxes[channel], self.faults
        dropped = False
        if faults.strikes(faults.loss_rate) and not (dropped := faults.strikes(0.5)):
            command = faults.rng.choice([other for other in FOREIGN_READS if other != command])
        box.read_port = command
        # A request that comes while the card works on another is answered by that other.
        if box.read_due in (None, float("inf")):
            box.read_command = command
            box.read_due = float("inf") if dropped else self._due(box.write_due or now())

    def _due(self, start: float) -> float:
        self.handshakes += 1
        late_s = self.faults.late_s * self.faults.strikes(self.faults.late_rate)
        return max(start, self.deaf_until) + self._timing.uniform(*HANDSHAKE_S) + late_s

    def _serve(self, channel: int) -> None:
        box, time = self._mailboxes[channel], now() + 1e-8  # a timer may fire a hair early
        if time < self.deaf_until or box.write_due is box.read_due is None:
            return
        if box.write_due is not None and time >= box.write_due:
            box.write_due = None
            self._catch_up(channel)
            value = int.from_bytes(box.to_card, "little", signed=True)
            self.execute(channel, box.write_command, value)
            self._feed_watchdog()
        waiting = box.write_due is not None or time < self.deaf_until
        if box.read_due is not None and time >= box.read_due and not waiting:
            box.read_due = None
            self._catch_up(channel)
            box.to_host = (self.answer(channel, box.read_command) % 2**32).to_bytes(4, "little")
            self._feed_watchdog()

    def _catch_up(self, channel: int) -> None:
        for stage in self.stages:
            stage.advance()  # any motor may have raised an error
        if self._starved:  # a process that has been suspended may get here before the timer
            self.latch(ME_WATCHDOG)
        if self.readings.errors_clear_when_off:
            self._clear_errors()
        self.motors[channel].catch_up()

    @property
    def _all_off(self) -> bool:
        return not any(motor.values[Mc.Power] for motor in self.motors)

    def _clear_errors(self) -> None:
        if self._all_off:
            self._errors = ME_SUPPLY * (self._supply_shorted or not self.motors[0].supplied)
            for motor in self.motors:
                motor.halted = self._supply_shorted

    def execute(self, channel: int, command: int, value: int) -> None:
        if command:
            self.motors[channel].write(command, value)
        match command:
            case Mc.Watchdog:
                self._watchdog_ms, self._heard_at = max(value, 0), now()
                self._watch()
            case Mc.Reset if value == 12345678:
                self.power_cycle()
            case Mc.StoreCfg if value == 87654321 and self._all_off:
                for motor in self.motors:
                    motor.stored = {name: motor.values[name] for name in motor.stored}
                self.stores += 1
                self._store_result, self.deaf_until = 0, now() + self.store_s
            case Mc.StoreCfg:
                self._store_result = -1
            case Mc.Power if value != 1:
                self._clear_errors()

    def answer(self, channel: int, command: int) -> int:
        of_motor = self.motors[channel].read(command)
        of_card: dict[int, int] = {
            Mc.Error: self._errors | self.overcurrent,
            Mc.Watchdog: self._watchdog_ms,
            Mc.Version: 1030,
            Mc.AuxIn: self.aux_inputs,
            Mc.StoreCfg: self._store_result,
        }
        return of_card.get(command, of_motor)

    def _feed_watchdog(self) -> None:
        self._heard_at = now()
        if self._watchdog is None:
            self._watch()

    def _watch(self) -> None:
        if self._watchdog:
            self._watchdog.cancel()
        self._watchdog = None
        if self._watchdog_ms:
            bites_at = self._heard_at + self._watchdog_ms / 1000
            self._watchdog = asyncio.get_running_loop().call_at(bites_at, self._check_silence)

    def _check_silence(self) -> None:
        self._watchdog = None
        if self._starved:
            self.latch(ME_WATCHDOG)
        else:
            self._watch()

    @property
    def _starved(self) -> bool:
        return 0 < self._watchdog_ms / 1000 <= now() - self._heard_at + 1e-6


class SimBus:
    """To the host, this is a PCI `Bus`."""

    def __init__(self) -> None:
        self._indexed: list[str] = []
        self._cards: dict[str, Sm32Simulator] = {}

    @classmethod
    def behind(cls, links: Links, sysfs: str) -> "SimBus":
        bus: SimBus = links.stand_ins.setdefault(bus_name(sysfs), cls())
        return bus

    def plug(self, card: Sm32Simulator, place: int | str) -> None:
        """Put a card at an address, or at an index, with spare cards at any lower ones."""
        if isinstance(place, int):
            while len(self._indexed) <= place:
                self._indexed.append(f"0000:f{len(self._indexed)}:00.0")
                self._cards[self._indexed[-1]] = Sm32Simulator()
            place = self._indexed[place]
        self._cards[place] = card

    def find(self, kind: CardKind) -> list[str]:
        return self._indexed + sorted(self._cards.keys() - self._indexed)

    def open(self, address: str, bar: int) -> Ports:
        return self._cards[address]
