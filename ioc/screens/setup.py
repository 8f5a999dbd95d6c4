"""What changes the meaning of an axis's numbers, or its safety: locked until it is unlocked."""

from collections.abc import Iterable

from ioc.screens import locks, parts, style, widgets
from ioc.screens.bob import Display, Widget
from ioc.screens.layout import Columns, Line, card, down, form, screen, unit_label
from ioc.screens.parts import AXIS, field
from ioc.screens.style import GAP
from ioc.screens.widgets import Format

FORM = Columns(caption=108, control=96, unit=64)
CARD = FORM.width + 2 * GAP

# PREC suits positions. It would show these as 0 when they are not.
_DIGITS: dict[str, dict[str, object]] = {
    **{name: {"format": Format.SIGNIFICANT, "precision": 6} for name in ("MRES", "RRES")},
    **{name: {"precision": 3} for name in ("ACCL", "BACC", "DLY", "FRAC")},
}


def motor_setup() -> Display:
    columns = [[_position(), _limits()], [_scale(), _hardware()], [_backlash()], [_speeds()]]
    width = len(columns) * (CARD + GAP) - GAP
    content = down(GAP, GAP, [parts.axis_banner(width), locks.bar("the setup", width)])
    top = content[-1].bottom + GAP
    for n, cards in enumerate(columns):
        content += down(GAP + n * (CARD + GAP), top, cards)
    return screen("motor_setup.bob", f"{AXIS} setup", content)


def entry_line(caption: str, name: str, tip: str, unit: Widget | None = None) -> Line:
    entry = widgets.entry(field(name), tip).having(**_DIGITS.get(name, {}))
    return Line(caption, entry, unit or unit_label(""))


def _card(title: str, lines: Iterable[Line]) -> Widget:
    def guarded(line: Line) -> Line:
        if line.control.kind == "textupdate" or line.control.stand_in:
            return line
        return line._replace(control=locks.locked(line.control))

    return card(title, form(map(guarded, lines), FORM), CARD)


def _choice(caption: str, name: str, tip: str) -> Line:
    return Line(caption, widgets.choice(field(name), tip))


def _position() -> Widget:
    tip = "Type what the present position is to be called, and press Enter. Nothing moves"
    present = widgets.figure(field("RBV"), "Where the axis is")
    lines = [
        Line(
            "Set position to",
            locks.locked(widgets.entry(f"{AXIS}-SetPosition", tip), present),
            parts.units(),
        ),
        entry_line("Offset", "OFF", "User position less dial position", parts.units()),
        _choice("Offset is", "FOFF", "Frozen makes a new position change the dial, not the offset"),
        _choice("Direction", "DIR", "Whether user positions rise with dial positions"),
    ]
    return _card("Position", lines)


def _limits() -> Widget:
    lines = [
        entry_line("High", "HLM", "High soft limit", parts.units()),
        entry_line("Low", "LLM", "Low soft limit", parts.units()),
        entry_line("Dial high", "DHLM", "Both dial limits at 0 mean no limits", parts.units()),
        entry_line("Dial low", "DLLM", "Both dial limits at 0 mean no limits", parts.units()),
    ]
    return _card("Soft limits", lines)


def _scale() -> Widget:
    tip = "The length of one raw step. A change rescales the counter and the limits"
    lines = [
        entry_line("Resolution", "MRES", tip, parts.units()),
        entry_line("Units", "EGU", "The name of the units; it converts nothing"),
        entry_line("Decimals", "PREC", "Open a screen again to see a change"),
        Line("Description", widgets.entry(field("DESC"), "What the axis is, in words")),
    ]
    return _card("Scale", lines)


def _speeds() -> Widget:
    speed = parts.units("/s")
    lines = [
        entry_line("Top speed", "VMAX", "The limit of all speeds", speed),
        entry_line("Start speed", "VBAS", "The speed at which a ramp starts", speed),
        entry_line("Home speed", "HVEL", "The speed of the search for home", speed),
        entry_line("Jog ramp", "JAR", "The acceleration of a jog", parts.units("/s²")),
    ]
    return _card("Speeds", lines)


def _backlash() -> Widget:
    seconds, length = unit_label("s"), parts.units()
    lines = [
        entry_line("Backlash", "BDST", "The length and direction of the last approach", length),
        entry_line("Its speed", "BVEL", "The speed of the last approach", parts.units("/s")),
        entry_line("Its ramp time", "BACC", "The time to reach the backlash speed", seconds),
        entry_line("Settling time", "DLY", "The wait after each motion", seconds),
        entry_line("Smallest move", "SPDB", "A shorter move is not made", length),
        entry_line("Tolerance", "RDBD", "A move that ends further off is retried", length),
        entry_line("Most retries", "RTRY", "0 turns retries off"),
        entry_line("Retry fraction", "FRAC", "The share of the distance that is moved"),
        Line("Retry mode", widgets.menu(field("RMOD"), "How the retries shrink")),
    ]
    return _card("Backlash and retries", lines)


def _hardware() -> Widget:
    link = widgets.long_text(field("RDBL"), "The PV of the outside encoder", style.SMALL)
    lines = [
        _choice("Motor power", "CNEN", "Without power a motor does not hold its load"),
        _choice("Outside encoder", "URIP", "Take the readback from the PV in RDBL"),
        Line("Its PV", link),
        entry_line("Its resolution", "RRES", "The length of one of its counts", parts.units()),
    ]
    return _card("Hardware", lines)
