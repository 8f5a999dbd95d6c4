"""The example driver with only what the contract demands, and others like it."""

from dataclasses import replace

from acme_driver import Acme, AcmeAxis

from drivers.contract import Axis, Controller


class MinimalAxis(AcmeAxis):
    parameters = ()
    read, write = Axis.read, Axis.write


class Unmarked(Acme):
    connect, mark = Controller.connect, Controller.mark


class Minimal(Unmarked):
    axis_type = MinimalAxis
    simulate = vars(Controller)["simulate"]

    def make_axis(self, channel, settings):
        return MinimalAxis(settings, self, channel)


class Trusting(Unmarked):
    """Says that the counters have been kept, with no marker to know it by."""

    async def connect(self):
        await super().connect()
        return True


class Measured(Unmarked):
    def make_axis(self, channel, settings):
        axis = super().make_axis(channel, settings)
        axis.capabilities = replace(axis.capabilities, encoder=True, retarget=False)
        return axis


class Arbitrary(Unmarked):
    def make_axis(self, channel, settings):
        axis = super().make_axis(channel, settings)
        axis.capabilities = replace(axis.capabilities, zero_at_power_on=False)
        return axis

    @classmethod
    def simulate(cls, settings, links):
        device = super().simulate(settings, links)
        power_on = device.power_on

        def power_on_anywhere():
            power_on()
            device.origins = [origin - 77 for origin in device.origins]

        device.power_on = power_on_anywhere
        return device


class SwitchedAxis(AcmeAxis):
    """`powered` stands for a power stage, which comes up on."""

    capabilities = replace(AcmeAxis.capabilities, enable=True)
    powered = True

    async def enable(self, on):
        self.powered = on

    async def status(self):
        return replace(await super().status(), enabled=self.powered)


class Switched(Unmarked):
    def make_axis(self, channel, settings):
        return SwitchedAxis(settings, self, channel)


class Probed(Minimal):
    @classmethod
    async def probe(cls, settings, links, progress):
        return []
