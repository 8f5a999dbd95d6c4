"""All of one axis's controls."""

from ioc.motor.fields import FIELDS, Msta
from ioc.screens import parts, style, widgets
from ioc.screens.bob import Display, Widget
from ioc.screens.layout import (
    CARD_TOP,
    Columns,
    Line,
    across,
    bottom,
    card,
    down,
    form,
    screen,
    unit_label,
)
from ioc.screens.parts import AXIS, field
from ioc.screens.style import GAP, PITCH, TIGHT
from ioc.screens.widgets import Align, Format, confirmed

_FORM = Columns(caption=104, control=96, unit=56)
_CARD = _FORM.width + 2 * GAP
_WIDE = 2 * _CARD + GAP
_WIDTH = 2 * _WIDE + GAP

_STATUS_BITS = (
    (Msta.MOVING, "Moving", style.MOTION),
    (Msta.DONE, "Done", style.MUTED),
    (Msta.DIRECTION, "Counting up", style.MUTED),
    (Msta.HOMED, "Homed", style.MUTED),
    (Msta.HOMELS, "Home switch", style.MUTED),
    (Msta.HOME, "Encoder home", style.MUTED),
    (Msta.PRESENT, "Has encoder", style.MUTED),
    (Msta.PLUS_LS, "Plus switch", style.ALARM),
    (Msta.MINUS_LS, "Minus switch", style.ALARM),
    (Msta.SLIP_STALL, "Stalled", style.ALARM),
    (Msta.PROBLEM, "Problem", style.ALARM),
    (Msta.COMM_ERR, "Link down", style.ALARM),
    (Msta.POSITION, "Holding", style.MUTED),
    (Msta.GAIN_SUPPORT, "Power control", style.MUTED),
)


def motor_detail() -> Display:
    banner = parts.axis_banner(_WIDTH).at(GAP, GAP)
    top = banner.bottom + GAP
    middle = down(_WIDE + 2 * GAP, top, [_move(), _calibration()])
    right = down(middle[0].right + GAP, top, [_speeds(), _backlash()])
    position, status = _position(), _status()
    spare = bottom(right) - top - position.height - status.height - 2 * GAP
    left = down(GAP, top, [position, _plot(spare), status])
    return screen("motor_detail.bob", AXIS, [banner, *left, *middle, *right])


def _entry(caption: str, name: str, tip: str, unit: Widget) -> Line:
    return Line(caption, widgets.entry(field(name), tip), unit)


def _position() -> Widget:
    def entries(names: str, tip: str) -> list[Widget]:
        return [widgets.entry(field(name), tip) for name in names.split()]

    def limits(names: str, raw: str, tip: str) -> list[Widget]:
        return [*entries(names, tip), widgets.figure(field(raw), f"{tip}, in steps")]

    systems = ("User", "Dial", "Raw steps")
    table = {
        "High limit": limits("HLM DHLM", "RHLM", "High soft limit"),
        "Readback": [
            widgets.figure(field(name), "Where the axis is", style.STRONG)
            for name in ("RBV", "DRBV", "RRBV")
        ],
        "Target": entries("VAL DVAL RVAL", "The target: type a position and press Enter"),
        "Low limit": limits("LLM DLLM", "RLLM", "Low soft limit"),
    }
    inner = _WIDE - 2 * GAP
    left = GAP + _FORM.caption + TIGHT
    column = (inner - _FORM.caption) // len(systems) - TIGHT
    heads = [widgets.label(text, style.SMALL, style.MUTED, Align.CENTRE) for text in systems]
    content = across(left, CARD_TOP - TIGHT, [(head, column) for head in heads], 16)
    y = CARD_TOP + 2 * GAP
    for caption, cells in table.items():
        line = [(widgets.label(caption), _FORM.caption), *((cell, column) for cell in cells)]
        content += across(GAP, y, line)
        y += PITCH
    y += TIGHT
    length = inner - 2 * (parts.LAMP_WIDTH + TIGHT)
    low, high = parts.switch("LLS", "Low switch"), parts.switch("HLS", "High switch")
    content += across(GAP, y, [(low, parts.LAMP_WIDTH), (None, length), (high, parts.LAMP_WIDTH)])
    x = GAP + parts.LAMP_WIDTH + TIGHT
    content += [
        parts.travel("RBV", "readback", style.MUTED).at(x, y, length, 14),
        parts.travel("VAL", "target", style.PRESSED).at(x, y + 16, length, 8),
    ]
    return card("Position", content, _WIDE)


def _plot(height: int) -> Widget:
    traces = [("Target", field("VAL"), style.MUTED), ("Readback", field("RBV"), style.MOTION)]
    chart = widgets.chart("VAL and RBV in the last minute", traces)
    return card(
        "Last minute", [chart.at(GAP, CARD_TOP, _WIDE - 2 * GAP, height - CARD_TOP - GAP)], _WIDE
    )


def _status() -> Widget:
    content, per_line, width = [], 5, (_WIDE - 2 * GAP) // 5
    for n, (flag, text, colour) in enumerate(_STATUS_BITS):
        x, y = GAP + n % per_line * width, CARD_TOP + n // per_line * 20
        bit = flag.bit_length() - 1
        lamp = widgets.lamp(field("MSTA"), f"Bit {bit}, {flag.name}", colour, bit=bit)
        caption = widgets.label(text, style.SMALL)
        content += [lamp.at(x, y + 2, 12, 12), caption.at(x + 16, y, width - 20, 16)]
    return card("Status", content, _WIDE)


def _move() -> Widget:
    def home(name: str, way: str) -> Widget:
        tip = f"Search for home in the {way} direction, and define the position there"
        question = (
            f"Home {AXIS}?\nIt may run to a limit switch, and its position will be redefined."
        )
        return confirmed(widgets.button(f"Home {way}", field(name), tip), question)

    def jog(sign: str, name: str, way: str) -> Widget:
        tip = f"Move {way} until the button is let go"
        return widgets.jog_button(f"Hold to jog {sign}", field(name), tip)

    half = (_FORM.width - TIGHT) // 2
    nudge, step = 64, _FORM.width - 2 * (64 + TIGHT)
    go_mode = widgets.choice(
        field("SPMG"), "Stop bars motion. Pause holds it. Move allows one move, and Go all"
    )
    lines = [
        list(zip(parts.tweak(), (nudge, step, nudge), strict=True)),
        [
            (jog("\N{MINUS SIGN}", "JOGR", "down"), half),
            (jog("+", "JOGF", "up"), half),
        ],
        [(home("HOMR", "reverse"), half), (home("HOMF", "forward"), half)],
    ]
    content = [w for n, line in enumerate(lines) for w in across(GAP, CARD_TOP + n * PITCH, line)]
    power = confirmed(
        widgets.choice(field("CNEN"), "The motor's power, where the controller can switch it"),
        f"Switch the power of {AXIS}?\nWithout power a motor does not hold its load.",
    )
    switch = FIELDS["CNEN"].choices  # _able has them the other way round
    rest = [
        _entry("Move by", "RLV", "A move relative to the target", parts.units()),
        _entry("Smallest move", "SPDB", "A shorter move is not made", parts.units()),
        Line("", go_mode),
        Line(
            "Commands",
            widgets.choice(f"{AXIS}_able", "Disable stops the axis and bars puts", switch),
        ),
        Line("Motor power", power),
    ]
    content += form(rest, _FORM, y=CARD_TOP + len(lines) * PITCH)
    return card("Move", content, _CARD)


def _speeds() -> Widget:
    speed = parts.units("/s")
    actual = widgets.figure(f"{AXIS}:ActualVelocity", "The speed as the controller can run it")
    lines = [
        _entry("Speed", "VELO", "The speed of a move", speed),
        Line("Actual speed", actual, speed),
        _entry("Top speed", "VMAX", "The limit of all speeds", speed),
        _entry("Start speed", "VBAS", "The speed at which a ramp starts", speed),
        _entry("Ramp time", "ACCL", "The time to reach speed", unit_label("s")),
        _entry("Jog speed", "JVEL", "The speed of a jog", speed),
        _entry("Jog ramp", "JAR", "The acceleration of a jog", parts.units("/s²")),
        _entry("Home speed", "HVEL", "The speed of the search for home", speed),
    ]
    return card("Speeds", form(lines, _FORM), _CARD)


def _calibration() -> Widget:
    blank = unit_label("")
    mode = widgets.choice(
        field("SET"), "In Set, a new target redefines the position: nothing moves"
    )
    frozen = widgets.choice(field("FOFF"), "Frozen makes Set change the dial, and not the offset")
    direction = confirmed(
        widgets.choice(field("DIR"), "Whether user positions rise with dial positions"),
        f"Change the direction of {AXIS}?\nThe same target will then mean another place.",
    )
    step = widgets.entry(field("MRES"), "The length of one raw step")
    text = widgets.entry(field("DESC"), "What the axis is, in words")
    lines = [
        Line("Mode", mode),
        _entry("Offset", "OFF", "User position less dial position", parts.units()),
        Line("Offset is", frozen),
        Line("Direction", direction),
        Line("Resolution", step.having(format=Format.SIGNIFICANT, precision=6), parts.units()),
        _entry("Units", "EGU", "The name of the units; it converts nothing", blank),
        _entry("Decimals", "PREC", "Open a screen again to see a change", blank),
        Line("Description", text),
        Line("", widgets.button("Target = readback", field("SYNC"), "Nothing moves")),
    ]
    return card("Calibration", form(lines, _FORM), _CARD)


def _backlash() -> Widget:
    blank, seconds = unit_label(""), unit_label("s")
    missed = widgets.lamp(field("MISS"), "Lit if the retries ran out", style.WARNING)
    lines = [
        _entry("Backlash", "BDST", "The length and direction of the last approach", parts.units()),
        _entry("Its speed", "BVEL", "The speed of the last approach", parts.units("/s")),
        _entry("Its ramp time", "BACC", "The time to reach the backlash speed", seconds),
        _entry("Settling time", "DLY", "The wait after each motion", seconds),
        _entry("Tolerance", "RDBD", "A move that ends further off is retried", parts.units()),
        _entry("Most retries", "RTRY", "0 turns retries off", blank),
        Line(
            "Retries made",
            widgets.figure(field("RCNT"), "In the last move"),
            missed.having(on_label="Missed"),
        ),
        _entry("Retry fraction", "FRAC", "The share of the distance that is moved", blank),
        Line("Retry mode", widgets.menu(field("RMOD"), "How the retries shrink")),
    ]
    return card("Backlash and retries", form(lines, _FORM), _CARD)
