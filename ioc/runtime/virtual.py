"""A record whose position follows from other motors, joined to its links and its saved state."""

from collections.abc import Sequence

from ioc.channels.links import PvLinks
from ioc.config.model import AxisConfig
from ioc.motor import derived, settings
from ioc.motor.drive import DerivedDrive
from ioc.motor.motor import Motor
from ioc.motor.position import Position
from ioc.runtime.links import RecordLinks
from ioc.state import merge
from ioc.state.keeper import Keeper
from ioc.state.store import Saved


class VirtualAxis:
    """Only its settings are saved: its position is always that of its motors."""

    def __init__(self, config: AxisConfig, drive: DerivedDrive, keeper: Keeper) -> None:
        self.config, self.name, self._keeper = config, config.name, keeper
        values = settings.virtual(config.fields, drive.capabilities)
        values.name = self.name
        self._baseline = settings.chosen(values, derived.SAVED)
        kept = merge.still_valid(self.name, keeper.saved(self.name).settings, config.fields)
        if fields := {field: value for field, value in kept.items() if field in derived.SAVED}:
            settings.overlay(values, fields, drive.capabilities)
        self.motor = Motor(values, drive, config.options, Position())
        self.motor.subscribe(self._changed)
        keeper.track(self.name, self._snapshot)
        if kept:  # what was imported must learn what the file says, so that an edit there wins
            keeper.touch(self.name)

    def connect_links(self, source: PvLinks) -> None:
        RecordLinks(self.motor, source)

    def _changed(self, fields: Sequence[str]) -> None:
        if not derived.SAVED.isdisjoint(fields):
            self._keeper.touch(self.name)

    def _snapshot(self) -> Saved:
        current = settings.chosen(self.motor.values, derived.SAVED)
        return Saved(merge.changed(current, self._baseline, self.config.fields))
