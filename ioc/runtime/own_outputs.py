"""A driver's own output that releases a brake must not come back on with its controller."""

from collections.abc import Collection
from functools import partial

from drivers.contract import Access, Configurable, Parameter
from ioc.runtime.controller import LiveController


def keep_off(prefix: str, controllers: Collection[LiveController]) -> None:
    """It is a setting, so otherwise it would be saved, and applied again at the next contact."""
    powers = (axis.config.power for each in controllers for axis in each.axes)
    releases = {p.brake.release.removesuffix(".VAL") for p in powers if p and p.brake}
    if not releases:
        return
    for live in controllers:
        owners: list[tuple[str, Configurable]] = [(prefix + live.name, live.controller)]
        owners += [(name, a.axis) for a in live.axes for name in (a.name, *a.config.aliases)]
        for stem, owner in owners:
            for output in owner.parameters:
                if output.access is Access.SETTING and f"{stem}:{output.pv_name}" in releases:
                    _forget(live, owner, output)
                    live.supervisor.on_change.append(partial(_forget, live, owner, output))


def _forget(live: LiveController, owner: Configurable, output: Parameter) -> None:
    """With no setting it is left as it is found, until the brake is closed at the proper time."""
    if not live.supervisor.online:
        owner.settings.pop(output.name, None)
