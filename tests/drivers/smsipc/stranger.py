"""Another program, which knows the manual and nothing of us. It uses the card's first motor."""

import asyncio


class Stranger:
    def __init__(self, device):
        self.motor = device.motors[0]

    def set_limits(self, low=0, high=999_999):
        for function, count in ((45, 0), (44, high), (45, low)):
            self.motor.write(function, count)

    def store(self):
        self.motor.store()

    async def move(self, steps, speed=60, ramp=5):
        for function, value in ((33, 0), (54, 0), (41, speed), (42, ramp), (34 + (steps < 0), 0)):
            self.motor.write(function, value)
        self.motor.write(46, abs(steps))
        await asyncio.sleep(0.1)
        while self.motor.stage.moving:
            await asyncio.sleep(0.05)
        self.motor.write(33, 0)
