"""A simulator of the Acme 4, written from this manual and not from the driver.

The line is 115200 8N1. A message is `#TAG TEXT*SUM` and a carriage return. SUM is the sum of the
bytes between `#` and `*`, modulo 256, as two hex digits in upper case. A request with a wrong sum
is ignored. The reply has the request's TAG, and its TEXT is `OK` and any values, or `NO` and why.

    STATUS n                  OK count moving high_switch low_switch flag
    MOVE n count speed accel  also during a move; a limit switch ends it with no ramp
    STOP n                    with the ramp of the last move
    COUNT n count             set the counter of a motor at rest
    CURRENT n [percent]       set or read
    FLAG [0 or 1]             set or read a bit that is free for the host to use

n is 0 to 3. Counts are within ±10^9, and speeds from 1 to 20000 steps/s. At power-on the
controller is deaf for 0.5 s; then the counts and the flag are 0, and the currents 50.
"""

import re

from drivers.sim.wire import SerialDevice, Wire

CHANNELS = 4


class AcmeSimulator(SerialDevice):
    request_end = ord("\r")

    def __init__(self, wire: Wire) -> None:
        super().__init__(CHANNELS, boot_s=0.5)
        self.origins = [0] * CHANNELS  # where each stage is when its count is 0
        self._forget()
        wire.attach(self)

    def power_on(self) -> None:
        self.origins = [stage.demand for stage in self.stages]
        self._forget()

    def _forget(self) -> None:
        self.flag, self._unread = 0, b""
        self.currents, self._accelerations = [50] * CHANNELS, [1000.0] * CHANNELS

    def receive(self, data: bytes) -> None:
        *lines, self._unread = (self._unread + data).split(b"\r")
        for line in lines:
            request = re.search(rb"#((\d+) ([^#]*))\*([0-9A-F]{2})$", line)
            if request and sum(request[1]) % 256 == int(request[4], 16):
                try:
                    text = " ".join(["OK", *map(str, self._obey(request[3].decode().split()))])
                except ValueError:
                    text = "NO bad command, or a value out of range"
                reply = b"%s %s" % (request[2], text.encode())
                self.send(b"#%s*%02X\r" % (reply, sum(reply) % 256))

    def _obey(self, words: list[str]) -> list[int]:
        if words[:1] == ["FLAG"]:
            self.flag = _within(words[1], 0, 1) if words[1:] else self.flag
            return [self.flag]
        verb, channel, *values = words
        n = _within(channel, 0, CHANNELS - 1)
        stage = self.stages[n]
        switches = (stage.low_switch, stage.high_switch)
        match verb, values:
            case "STATUS", []:
                bits = (stage.moving, stage.at_high_switch, stage.at_low_switch, self.flag)
                return [stage.demand - self.origins[n], *map(int, bits)]
            case "MOVE", [count, speed, accel] if 1 <= float(speed) <= 20_000 and float(accel) > 0:
                target = self.origins[n] + _within(count, -(10**9), 10**9)
                self._accelerations[n] = float(accel)
                stage.move_to(target, float(speed), float(accel), trip=switches)
            case "STOP", []:
                if stage.moving:
                    stage.brake(self._accelerations[n], trip=switches)
            case "COUNT", [count] if not stage.moving:
                self.origins[n] = stage.demand - _within(count, -(10**9), 10**9)
            case "CURRENT", [percent]:
                self.currents[n] = _within(percent, 0, 100)
            case "CURRENT", []:
                return [self.currents[n]]
            case _:
                raise ValueError(verb)
        return []


def _within(word: str, low: int, high: int) -> int:
    if not low <= int(word) <= high:
        raise ValueError(word)
    return int(word)
