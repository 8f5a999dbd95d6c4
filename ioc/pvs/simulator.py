"""The PVs that exist only in simulation: true positions, and faults to inject."""

from drivers.sim.device import Device
from drivers.sim.stage import Stage
from ioc.channels.channel import Channel
from ioc.channels.errors import PutRefused
from ioc.channels.group import Group
from ioc.motor.fields import Kind
from ioc.motor.motor import Motor
from ioc.pvs.channels import OFF_ON, button, gauge, update


def serve_faults(group: Group, device: Device) -> None:
    faults = device.faults

    def unplug(value: int) -> None:
        faults.unplugged = bool(value)

    def set_loss_rate(value: float) -> None:
        if not 0 <= value <= 1:
            raise PutRefused(f"{value} is not a fraction from 0 to 1")
        faults.loss_rate = value

    group.serve("Sim:PowerCycle", lambda: button(device.power_cycle, ("Idle", "Cycle")))
    group.serve(
        "Sim:Unplug",
        lambda: gauge(Kind.ENUM, lambda: int(faults.unplugged), choices=OFF_ON, write=unplug),
    )
    group.serve(
        "Sim:LossRate",
        lambda: gauge(Kind.DOUBLE, lambda: faults.loss_rate, precision=2, write=set_loss_rate),
    )


def serve_stage(group: Group, stage: Stage, motor: Motor) -> None:
    def make_position() -> Channel:
        channel = gauge(Kind.LONG, lambda: stage.position, 0.2, units="steps")
        # Ahead of DMOV, so that a client's monitor is up to date when a move ends.
        motor.subscribe(lambda _: update(channel, stage.position), first=True)
        return channel

    group.serve(":Sim:Position", make_position)
    group.serve(
        ":Sim:Jam",
        lambda: gauge(
            Kind.ENUM,
            lambda: int(stage.jammed),
            choices=OFF_ON,
            write=lambda on: stage.jam(bool(on)),
        ),
    )
