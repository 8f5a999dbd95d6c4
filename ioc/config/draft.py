"""An axis while it is put together: every value still knows where it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from drivers.contract import Access, Parameter, Settings
from ioc.config.model import AxisConfig, PowerConfig
from ioc.config.problems import Place
from ioc.motor.fields import FIELDS, SOFT_CHANNEL, FieldValue
from ioc.motor.options import AxisOptions
from ioc.motor.twins import IN_TURNS, twin

SECTION = Parameter("section", str, Access.CONFIG, "Its heading on the screens", length=60)
# Fields that act only on a soft motor, beside its OUT.
SOFT_FIELDS = ("RLNK", "STOO", "DINP", "RINP", "LOCK")


class Given(NamedTuple):
    value: FieldValue
    place: Place
    key: str  # what a message calls it


@dataclass
class Draft:
    name: str
    place: Place
    key: str
    fields: dict[str, Given] = field(default_factory=dict)
    aliases: dict[str, Place] = field(default_factory=dict)
    controller: str | None = None
    channel: Given | None = None
    parameters: Settings = field(default_factory=dict)
    options: AxisOptions = field(default_factory=AxisOptions)
    serves_able: bool = True
    kind: Literal["real", "virtual", "soft"] = "real"
    section: str = ""
    power: PowerConfig | None = None
    power_keys: dict[str, tuple[Place, str]] = field(default_factory=dict)
    soft_fields: dict[str, Given] = field(default_factory=dict)  # as written, until it proves soft
    # False once an error has left a value unknown: checks that rest on it would only mislead.
    sound: bool = True

    @property
    def values(self) -> dict[str, FieldValue]:
        return {name: given.value for name, given in self.fields.items()}

    @property
    def is_soft_channel(self) -> bool:
        return self.values.get("DTYP") == SOFT_CHANNEL

    def override(self, *layers: Mapping[str, Given]) -> None:
        """Set each layer in turn, and drop earlier fields that say the same in another way."""
        directions = [it["DIR"].value for it in (self.fields, *layers) if "DIR" in it]
        for fields in layers:
            for name in fields:
                self.forget(name, is_reversed=any(directions[-1:]))
            self.fields.update(fields)

    def forget(self, name: str, is_reversed: bool = False) -> None:
        """Leave a setting to its default."""
        self.fields.pop(name, None)
        self.fields.pop(twin(name, is_reversed) or "", None)

    def finish(self) -> AxisConfig:
        fields = self.values
        device_type = fields.pop("DTYP", None)
        return AxisConfig(
            self.name,
            self.controller,
            int(self.channel.value) if self.channel else 0,
            fields,
            self.parameters,
            self.options,
            tuple(self.aliases),
            None if device_type is None else str(device_type),
            self.serves_able,
            section=self.section,
            power=self.power,
        )


def steps_per_revolution(fields: Mapping[str, FieldValue]) -> float:
    return float(fields.get("SREV") or FIELDS["SREV"].default)


def resolution(fields: Mapping[str, FieldValue]) -> float:
    """The MRES that these fields come to. As in the C record, a UREV other than 0 wins."""
    if units_per_revolution := fields.get("UREV"):
        return float(units_per_revolution) / steps_per_revolution(fields)
    return float(fields.get("MRES", FIELDS["MRES"].default))


def given_speed(fields: Mapping[str, FieldValue], name: str) -> tuple[str, float]:
    """The field that decides a speed, and that speed in units a second."""
    partner = IN_TURNS.get(name, "")
    if turns := fields.get(partner):
        return partner, float(turns) * (abs(resolution(fields)) * steps_per_revolution(fields))
    return name, float(fields.get(name, 0))
