"""PCOF, ICOF and DCOF: a servo's gains, as fractions of the range of the driver's parameters."""

from collections.abc import Awaitable, Callable

from drivers.contract import Axis, DriverError, Parameter, Settings, Value
from ioc.motor.motor import Completion, Motor
from ioc.motor.settings import GAINS
from ioc.runtime.tasks import spawn


def as_parameters(axis: Axis, fields: Settings) -> dict[str, Value]:
    return {
        name: _gain(axis.parameter(name), float(fields[field]))
        for field, name in zip(GAINS, axis.capabilities.gains, strict=False)
        if fields.get(field)
    }


class Gains:
    def __init__(
        self, motor: Motor, axis: Axis, write: Callable[[str, Value], Awaitable[None]]
    ) -> None:
        self._motor, self._axis, self._write = motor, axis, write
        self._fields = dict(zip(axis.capabilities.gains, GAINS, strict=False))
        motor.on_put(self._fields.values(), self._put)

    def refresh(self) -> None:
        if self._fields:
            spawn(self._read())

    def show(self, name: str, value: Value) -> None:
        field, parameter = self._fields.get(name), self._axis.parameter(name)
        if field and _gain(parameter, self._motor.values[field]) != value:
            low, high = parameter.low or 0, parameter.high or 1
            self._motor.show(field, (float(value) - low) / (high - low))

    def _put(self, field: str) -> Completion:
        name = self._axis.capabilities.gains[GAINS.index(field)]
        gain = _gain(self._axis.parameter(name), self._motor.values[field])
        return spawn(self._set(field, name, gain))

    async def _set(self, field: str, name: str, gain: Value) -> None:
        try:
            await self._write(name, gain)
        except DriverError as error:
            self.refresh()
            raise self._motor.complain(field, str(error)) from None

    async def _read(self) -> None:
        for name in self._fields:
            self.show(name, await self._axis.get(name))


def _gain(parameter: Parameter, fraction: float) -> Value:
    low, high = parameter.low or 0, parameter.high or 1
    gain = low + min(max(fraction, 0), 1) * (high - low)
    return round(gain) if parameter.type is int else gain
