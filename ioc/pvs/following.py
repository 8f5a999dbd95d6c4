"""One name for the following error, so that a screen need not know the axis's controller."""

import math
from functools import partial

from drivers.contract import Configurable
from ioc.channels.channel import Channel
from ioc.channels.group import Group
from ioc.motor.fields import Kind
from ioc.motor.motor import Motor
from ioc.pvs.channels import gauge

_SUFFIX = "-FollowingError"
_PERIOD_S = 0.5


def serve_following_error(group: Group, driver: Configurable | None, motor: Motor) -> None:
    """The driver's own reading; or else how far an outside encoder is behind the counter."""
    declared = driver.parameters if driver else ()
    if own := next((each for each in declared if each.name == "following_error"), None):
        group.serve(_SUFFIX, partial(group.channel, f":{own.pv_name}"))
    else:
        group.serve(_SUFFIX, partial(_against_outside_encoder, motor))


def _against_outside_encoder(motor: Motor) -> Channel:
    def steps() -> float:
        values = motor.values
        return (
            float(values.counter - values.raw_readback) if values.uses_outside_encoder else math.nan
        )

    return gauge(Kind.DOUBLE, steps, _PERIOD_S, units="steps")
