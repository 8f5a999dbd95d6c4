"""A plain page for each of the user's own groups: a line for each PV."""

import asyncio
from dataclasses import replace

from ioc.ca import PvLinks, Server
from ioc.channels.channel import Channel
from ioc.channels.door import Door
from ioc.channels.sender import Client
from ioc.config.model import Beamline, GroupConfig
from ioc.config.problems import ConfigError
from ioc.motor.fields import Kind
from ioc.pvs.user.groups import UserGroups
from ioc.screens import locks, names, parts, style, widgets
from ioc.screens.bob import Display, Widget, literal
from ioc.screens.layout import Columns, Line, bottom, down, form, unit_label
from ioc.screens.paging import scrolled
from ioc.screens.style import GAP
from ioc.screens.widgets import Format


def group_page(beamline: Beamline, config: GroupConfig) -> Display:
    """This runs the group's constructor, to learn its PVs. Raises ConfigError."""
    lines = asyncio.run(_lines(beamline, config)) or [Line("", widgets.label("It has no PVs"))]
    caption = max(240, *(style.text_width(line.caption, style.TEXT) for line in lines))
    columns = Columns(caption, 240, 80)
    content, width = form(lines, columns, GAP, GAP), columns.width + 2 * GAP
    lock = [locks.bar("a brake", width)] if any(line.control.stand_in for line in lines) else []
    title = f"{beamline.prefix}{config.name}"
    banner = parts.ioc_banner(title, beamline.prefix, width, [])
    body = widgets.panel(config.name, content, width, bottom(content) + GAP)
    return scrolled(names.file_name("group", config.name), title, banner, down(0, 0, [*lock, body]))


async def _lines(beamline: Beamline, config: GroupConfig) -> list[Line]:
    server = Server(Door())
    made = UserGroups(replace(beamline, groups=(config,)), server.door, PvLinks(server), True)
    if made.problems:
        raise ConfigError(made.problems)
    directory = server.door.directory
    brakes = {axis.power.brake.release for axis in beamline.axes if axis.power and axis.power.brake}
    lines = []
    for name in directory.names:
        line = _line(name.removeprefix(config.prefix) or name, name, directory.view(name).channel)
        lines.append(line._replace(control=locks.locked(line.control)) if name in brakes else line)
    return lines


def _line(caption: str, name: str, channel: Channel) -> Line:
    pv, is_array = literal(names.channel(name)), channel.max_length > 1
    tip = "A PV of the group"
    control: Widget = widgets.figure(pv, tip)
    if channel.lets_write(Client()) and (channel.kind is Kind.CHAR or not is_array):
        control = widgets.menu(pv, tip) if channel.kind is Kind.ENUM else widgets.entry(pv, tip)
    if channel.kind is Kind.CHAR and is_array:
        control = control.having(format=Format.STRING)
    control = control.having(border_alarm_sensitive=True)
    return Line(literal(caption), control, unit_label(literal(channel.properties.units)))
