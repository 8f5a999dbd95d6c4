"""The state of one record, which those of its parts that act on it share."""

from ioc.motor.drive import Drive
from ioc.motor.health import Health
from ioc.motor.options import AxisOptions
from ioc.motor.position import Position
from ioc.motor.poster import Poster
from ioc.motor.readback import Readback
from ioc.motor.values import Values


class State:
    def __init__(self, values: Values, drive: Drive, options: AxisOptions, position: Position):
        self.values, self.drive, self.options = values, drive, options
        self.readback = Readback(values, drive, position)
        self.health = Health(values, drive, self.readback, options.strict)
        self.poster = Poster(values, self.health)


class Part:
    def __init__(self, state: State) -> None:
        self._values, self._drive, self._options = state.values, state.drive, state.options
        self._readback, self._position = state.readback, state.readback.position
        self._health, self._poster = state.health, state.poster
