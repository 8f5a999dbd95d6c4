"""Screens that would not fit on a monitor: in pages by controller, or scrolled."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ioc.config.model import Beamline
from ioc.motor.fields import Severity
from ioc.screens import names, parts, style, widgets
from ioc.screens.bob import Display, Widget
from ioc.screens.layout import bottom, down, screen
from ioc.screens.style import CONTROL, GAP, PITCH, TIGHT
from ioc.screens.widgets import Tab

PAGE_HEIGHT = 808  # with the banner and Phoebus's own bars, this fits in 1080 pixels

_TOP = parts.BANNER_HEIGHT + 2 * GAP
_LAMP_WIDTH = 64
_SCROLL_BAR = 28


class Section(NamedTuple):
    controller: str
    panel: Widget


def paged(
    beamline: Beamline,
    stem: str,
    title: str,
    banner: Callable[[int], list[Widget]],
    headings: Sequence[Widget],
    sections: Sequence[Section],
) -> Display:
    """The screen's banner, with stop-all, is never scrolled away."""

    def body(page: Sequence[Section], x: int, y: int) -> list[Widget]:
        heads = [heading.at(x + heading.x, y) for heading in headings]
        return heads + down(x, bottom(heads) + TIGHT, [section.panel for section in page])

    pages = _fill_pages(sections)
    if len(pages) == 1:
        content = [*banner(sections[0].panel.width), *body(sections, GAP, _TOP)]
        return screen(f"{stem}.bob", title, content)
    files = [
        screen(f"{stem}_{n}.bob", title, body(page, 0, 0), margin=0)
        for n, page in enumerate(pages, 1)
    ]
    listed: list[Tab] = [
        (_page_name(page), file, {}) for page, file in zip(pages, files, strict=True)
    ]
    tabs = widgets.tabs(listed).at(GAP + _LAMP_WIDTH, _TOP)
    lamps = [
        _page_state(beamline, page).at(GAP, _TOP + n * PITCH, _LAMP_WIDTH, CONTROL)
        for n, page in enumerate(pages)
    ]
    return screen(f"{stem}.bob", title, [*banner(tabs.right - GAP), *lamps, tabs])


def scrolled(file: str, title: str, banner: Sequence[Widget], body: Sequence[Widget]) -> Display:
    """`body` is placed from 0, 0. If it is too tall it scrolls, beneath a banner that does not."""
    top = bottom(banner) + GAP
    if bottom(body) <= PAGE_HEIGHT:
        return screen(file, title, [*banner, *(w.at(GAP + w.x, top + w.y) for w in body)])
    whole = screen(f"scrolled_{file}", title, body, margin=0)
    window = widgets.embed("Page", whole, {}).at(GAP, top, whole.width + _SCROLL_BAR, PAGE_HEIGHT)
    return screen(file, title, [*banner, window])


def _fill_pages(sections: Sequence[Section]) -> list[list[Section]]:
    pages: list[list[Section]] = []
    room = 0
    for section in sections:
        if section.panel.height > room:
            pages.append([])
            room = PAGE_HEIGHT
        pages[-1].append(section)
        room -= section.panel.height + GAP
    return pages


def _page_name(page: Sequence[Section]) -> str:
    first, last = page[0].controller, page[-1].controller
    return first if first == last else f"{first} \N{EN DASH} {last}"


def _page_state(beamline: Beamline, page: Sequence[Section]) -> Widget:
    """So that nothing goes wrong unseen on a page that is out of view."""
    controllers = [section.controller for section in page]
    links = [f"{names.stem(beamline, name)}:Connected" for name in controllers]
    axes = [names.channel(axis.name) for axis in beamline.axes if axis.controller in controllers]

    worst = "highestSeverity({})".format(", ".join(f"'{axis}-State'" for axis in axes))
    states = [(" || ".join(f"!'{link}'" for link in links), "Link", style.ALARM)]
    if axes:
        states += [
            (f"{worst} >= {Severity.MAJOR}", "Alarm", style.ALARM),
            (" || ".join(f"!'{axis}.DMOV'" for axis in axes), "Moving", style.MOTION),
            (worst, "Warning", style.WARNING),
        ]
    tip = "The most urgent state on this page, from Connected, State and DMOV"
    return widgets.state_lamp("Page", tip, links[0], states, "")
