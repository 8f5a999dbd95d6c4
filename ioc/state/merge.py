"""Which settings are saved, and which saved ones still apply to a configuration."""

import logging
from collections.abc import Mapping

from drivers.contract import Access, Configurable, Refused, Settings, Value
from ioc.motor.fields import FIELDS
from ioc.motor.twins import possible_twins
from ioc.state.store import Setting

log = logging.getLogger("motorioc")


def changed(current: Settings, baseline: Settings, given: Settings) -> dict[str, Setting]:
    """The settings that differ from `baseline`, which is what the configuration `given` makes."""
    return {
        name: Setting(value, _as_configured(name, given))
        for name, value in current.items()
        if value != baseline.get(name)
    }


def still_valid(owner: str, saved: Mapping[str, Setting], given: Settings) -> dict[str, Value]:
    """The saved values, less those whose configuration has been edited since."""
    values = {}
    for name, setting in saved.items():
        if setting.configured in (None, _as_configured(name, given)):
            values[name] = setting.value
        else:
            log.warning(
                "%s: %s has been edited in the configuration, which wins over the saved %r",
                *(owner, name, setting.value),
            )
    return values


def usable_parameters(owner: str, kind: type[Configurable], values: Settings) -> dict[str, Value]:
    """Those of `values` that are settings of this driver; another may have saved them."""
    usable = {}
    for name, value in values.items():
        if name in FIELDS:
            continue
        try:
            parameter = kind.parameter(name)
            if parameter.access is not Access.SETTING:
                raise Refused("it is not a setting")
            usable[name] = parameter.check(value)
        except (Refused, ValueError) as error:
            log.warning("%s: the saved %s = %r is dropped: %s", owner, name, value, error)
    return usable


def _as_configured(name: str, given: Settings) -> list[Value | None]:
    return [given.get(key) for key in (name, *possible_twins(name))]
