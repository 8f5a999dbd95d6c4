"""Brakes that are wired to a driver's own outputs and inputs."""

from collections.abc import Collection, Iterator
from functools import partial

from drivers.contract import Access, Configurable, Parameter
from ioc.runtime.controller import LiveController


def adopt(prefix: str, controllers: Collection[LiveController]) -> None:
    brakes = [
        (live, axis.sequence.brake)
        for live in controllers
        for axis in live.axes
        if axis.sequence and axis.sequence.brake
    ]
    if not brakes:
        return
    parameters = {
        name: (live, owner, parameter)
        for live in controllers
        for name, owner, parameter in _parameters(prefix, live)
    }
    for home, brake in brakes:
        for name in filter(None, (brake.config.release, brake.config.released)):
            if not (found := parameters.get(name.removesuffix(".VAL"))):
                continue
            live, owner, parameter = found
            if live is home:
                brake.on_own_controller.add(name)
            if name == brake.config.release and parameter.access is Access.SETTING:
                _forget(live, owner, parameter)
                live.supervisor.on_change.append(partial(_forget, live, owner, parameter))


def _parameters(prefix: str, live: LiveController) -> Iterator[tuple[str, Configurable, Parameter]]:
    owners: list[tuple[str, Configurable]] = [(prefix + live.name, live.controller)]
    owners += [
        (name, axis.axis) for axis in live.axes for name in (axis.name, *axis.config.aliases)
    ]
    for stem, owner in owners:
        for parameter in owner.parameters:
            yield f"{stem}:{parameter.pv_name}", owner, parameter


def _forget(live: LiveController, owner: Configurable, output: Parameter) -> None:
    """As a setting it would be applied again at the next contact, and so release the brake."""
    if not live.supervisor.online:
        owner.settings.pop(output.name, None)
