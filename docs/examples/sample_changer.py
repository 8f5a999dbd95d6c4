"""Moves a stage to one of its slots while a shutter is shut, as a sequencer's program would."""

from caproto.server import PVGroup, pvproperty


class SampleChanger(PVGroup):
    slot = pvproperty(value=0, doc="A put completes when the slot is in the beam")
    position = pvproperty(value=0.0, read_only=True)

    def __init__(self, *args, pvs, motor, shutter, pitch, **kwargs):
        super().__init__(*args, **kwargs)
        self.pvs, self.motor, self.shutter, self.pitch = pvs, motor, shutter, pitch
        pvs.monitor(f"{motor}.RBV", self.moved)

    async def moved(self, reading):
        if reading and reading.valid:
            await self.position.write(reading.value / self.pitch)

    @slot.putter
    async def slot(self, instance, value):
        await self.pvs.put(self.shutter, 0)
        await self.pvs.wait_for(f"{self.shutter}_RBV", lambda is_open: not is_open, timeout=10)
        await self.pvs.put(self.motor, value * self.pitch)
        if (await self.pvs.read(f"{self.motor}.RBV")).severity:  # on a strict axis, any miss
            raise RuntimeError((await self.pvs.read(f"{self.motor}-MsgTxt")).text)
        await self.pvs.put(self.shutter, 1)
