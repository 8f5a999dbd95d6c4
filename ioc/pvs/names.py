"""Which names an IOC has. They are found by serving them, so no list of them can go stale."""

import asyncio
import sys
from collections.abc import Iterable
from contextlib import closing, redirect_stdout
from dataclasses import dataclass, replace

from drivers.contract import Refused
from drivers.links.link import Links
from ioc.ca import PvLinks, Server
from ioc.channels.door import Door
from ioc.channels.group import Clash, Group
from ioc.config.model import MOTOR_UTIL, AxisConfig, Beamline
from ioc.config.problems import ConfigError, Place, Problem, Report
from ioc.pvs import serve_beamline
from ioc.pvs.stand_in import with_one_axis
from ioc.pvs.user.groups import UserGroups
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper


@dataclass(frozen=True)
class Served:
    beamline: LiveBeamline
    groups: UserGroups
    clashes: list[Clash]


def serve_all(
    config: Beamline, keeper: Keeper, door: Door, links: PvLinks, simulate: bool, strict: bool
) -> Served:
    """Make the whole IOC, and start nothing. Raises ConfigError; `settle` tells of clashes."""
    try:
        with door.directory.noting_clashes() as clashes:
            beamline = LiveBeamline(config, keeper, Links(), simulate)
            serve_beamline(beamline, door)
            groups = UserGroups(config, door, links, strict)
    except (Refused, ValueError) as error:
        raise ConfigError([Problem(config.source, None, "", str(error))]) from None
    if groups.problems:
        raise ConfigError([*groups.problems, *_problems(config, clashes)])
    return Served(beamline, groups, clashes)


def settle(config: Beamline, door: Door, clashes: Iterable[Clash]) -> Beamline:
    """Refuse names that clash, and account for the site's records now that ours are known."""
    if problems := _problems(config, clashes):
        raise ConfigError(problems)
    report = Report()
    others = config.left_over(door.directory.names, report) if config.left_over else ()
    return replace(config, others=others, notices=(*config.notices, *report.notices))


def survey(config: Beamline, simulate: bool = False) -> tuple[Beamline, list[str]]:
    """The settled configuration and its names, with no socket, port or saved state touched."""
    server = Server(Door(rules=config.access_rules))
    door = server.door
    with redirect_stdout(sys.stderr):  # a group may print
        if config.bare:
            clashes = _list_bare(config, door)
        else:
            clashes = asyncio.run(_rehearse(config, server, simulate))
    return settle(config, door, clashes), list(door.directory.names)


async def _rehearse(config: Beamline, server: Server, simulate: bool) -> list[Clash]:
    served = serve_all(config, Keeper(), server.door, PvLinks(server), simulate, strict=True)
    with closing(served.beamline.links):
        return served.clashes


def _list_bare(config: Beamline, door: Door) -> list[Clash]:
    """A database has no controllers, so its axes have the names that any axis would."""
    suffixes: dict[bool, list[str]] = {}

    def suffixes_of(axis: AxisConfig) -> list[str]:
        if axis.serves_able not in suffixes:
            names = survey(with_one_axis(config.source, axis))[1]
            own = (name for name in names if name.startswith(axis.name))
            suffixes[axis.serves_able] = [name.removeprefix(axis.name) for name in own]
        return suffixes[axis.serves_able]

    with door.directory.noting_clashes() as clashes:
        nobody = Group("")
        for prefix in config.util_prefixes:
            door.directory.enter(nobody, [prefix], MOTOR_UTIL)
        for axis in (*config.axes, *config.soft_axes):
            door.directory.enter(nobody, (axis.name, *axis.aliases), suffixes_of(axis))
    return clashes


def _problems(config: Beamline, clashes: Iterable[Clash]) -> list[Problem]:
    """One for each table, record or alias that has a name which is taken."""
    problems: dict[tuple[str, Place], Problem] = {}
    for name, holder, claimant in clashes:
        first, second = _origins(config, holder)[:1], _origins(config, claimant)[-1:]
        if not second:
            first, second = second, first
        key, place = second[0] if second else ("", Place(config.source))
        owner = "{} at {}".format(*first[0]) if first else "the IOC itself"
        cause = f"the PV {name} already belongs to {owner}"
        problem = Problem(place.file, place.line, key, cause, None, place.row)
        problems.setdefault((key, place), problem)
    return list(problems.values())


def _origins(config: Beamline, prefix: str) -> list[tuple[str, Place]]:
    """What in the files gives rise to a group: that of its prefix, or of a table above it."""
    if prefix == config.prefix:
        return []
    stems = [prefix, *(prefix[: at + 1] for at in range(len(prefix))[::-1] if prefix[at] == ":")]
    return next((config.origins[stem] for stem in stems if stem in config.origins), [])
